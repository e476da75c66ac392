// The page's state, and all that is not a chart. Feed text enters the page only as text nodes.
"use strict";

const byId = (id) => document.getElementById(id);
const saved = byId("saved") && JSON.parse(byId("saved").textContent);
const wanted = { job: new URLSearchParams(location.hash.slice(1)).get("job"), place: null, range: null };
let state = null, past = null, unreachable = false, requests = 0;

function element(tag, className, ...children) {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children);
  return node;
}

function button(pressed, action, ...children) {
  const node = element("button", "", ...children);
  node.setAttribute("aria-pressed", pressed);
  node.onclick = action;
  return node;
}

// Untouched if nothing differs, so that focus, a selection and a click under way all survive.
function fill(id, children) {
  const old = byId(id).childNodes;
  const same = old.length === children.length && children.every((node, i) => node.isEqualNode(old[i]));
  if (!same) byId(id).replaceChildren(...children);
}

const currentJob = () => state?.jobs.find((job) => job.name === state.job);
const seriesOf = (stat) => past.series.find((series) => series.stat === stat);
const toneOf = (status) => (status === "failed" ? "bad" : "warn");
const nearest = (places, place) => places.reduce(
  (best, each, i) => (Math.abs(each - place) < Math.abs(places[best] - place) ? i : best), 0);

function banners(job) {
  const found = [];
  if (unreachable) found.push(["bad", "The dashboard does not answer.", "What you see may be out of date. Still trying."]);
  else if (state.lost) found.push(["bad", job ? "The feed is lost." : "No data yet: the feed cannot be read.", `${state.lost} Still trying.`]);
  else if (state.loading) found.push(["", "Reading the history.", `${words.plural(state.records, "record")} so far.`]);
  else if (!job) found.push(["", "No data yet.", `Estimates appear here as soon as a job writes them to ${state.source}.`]);
  else if (job.stale && !saved) {
    found.push(["warn", "The feed is stale.", `The last estimate is ${words.duration(job.age_seconds)} old. The job has ended or stalled, or its input is quiet.`]);
  }
  if (!job) return found;
  const [tone, ...verdict] = words.verdict(seriesOf("change"), past.timed);
  found.push([found.length && tone === "good" ? "" : tone, ...verdict]);
  return [...found, ...job.troubles.map(([stat, status, reason]) => [toneOf(status), `${stat}: ${status}.`, `In the latest epoch, ${reason || "no reason was given"}.`])];
}

function health(job) {
  const known = (value, format = words.count) => (value === undefined ? "unknown" : format(value));
  const graph = job.matrix !== "raw";
  return [
    !saved && ["Last estimate", `${words.duration(job.age_seconds)} ago`, job.stale],
    ["Matrix", job.matrix],
    [graph ? "Nodes" : "Rows", known(job.rows)],
    ["Non-zeros", known(job.nnz)],
    ["Updates", known(job.updates)],
    ["Rejected records", known(job.rejected), job.rejected > 0],
    job.late > 0 && ["Late updates", known(job.late), true],
    job.lag !== undefined && ["Unread offsets", known(job.lag)],
    ["Method", job.methods.join(", ")],
    ["Passes", known(job.passes)],
    ["Memory", known(job.state_bytes, words.bytes)],
  ].filter(Boolean).map(([name, text, worrying]) =>
    element("div", worrying ? "warn" : "", element("dt", "", name), element("dd", "", text)));
}

function jobButton(job) {
  const [trouble] = job.troubles;
  const flag = job.alert ? ["bad", "alert"] : job.stale && !saved ? ["warn", "stale"]
    : trouble ? [toneOf(trouble[1]), trouble[1]] : null;
  const choose = () => {
    Object.assign(wanted, { job: job.name, place: null, range: null });
    location.hash = new URLSearchParams({ job: job.name });
    refresh();
  };
  return button(job.name === state.job, choose, job.name, flag ? element("span", `pill ${flag[0]}`, flag[1]) : "");
}

function showStatus() {
  const job = currentJob();
  const [tone, feed] = saved ? ["", "report"] : unreachable ? ["bad", "disconnected"] : state.lost ? ["bad", "feed lost"]
    : state.loading ? ["", "loading"] : !job ? ["", "waiting"] : job.stale ? ["warn", "stale"] : ["good", "live"];
  Object.assign(byId("feed"), { className: `pill ${tone}`, textContent: feed });
  document.body.classList.toggle("outdated", tone === "bad");
  fill("banners", banners(job).map(([kind, headline, detail]) =>
    element("div", `banner ${kind}`, element("strong", "", headline), " ", element("span", "", detail))));
  if (!state) return;
  document.title = job ? `${job.alert ? "Alert: " : ""}${job.name} · streamspec` : "streamspec";
  byId("source").textContent = state.source;
  byId("job").hidden = !job;
  fill("jobs", state.jobs.map(jobButton));
  if (job) fill("health", health(job));
  byId("notes").textContent = [
    job && past.timed && "Times are in UTC, at the end of each epoch.",
    job && past.series.some((series) => series.epochs[0] > 1)
      && "Older epochs are thinned: each point is the most notable of several, and the band covers them all.",
    job && past.replaced && `The job published again what it had before, which replaced ${words.plural(past.replaced, "epoch")}.`,
    state.unreadable && `Skipped as not being estimates: ${words.plural(state.unreadable, "record")}.`,
    state.left_out && `Left out, as there are too many jobs or statistics: ${words.plural(state.left_out, "record")}.`,
  ].filter(Boolean).join(" ");
}

function choose(place) {
  wanted.place = place;
  showCharts();
}

function zoom(range) {
  wanted.range = range;
  showCharts();
}

function showChosen(lead, i, alerts) {
  const place = lead.place[i];
  const title = `Epoch ${words.count(lead.epoch[i])}`;
  fill("chosen-title", [element("span", "", title), element("small", "", past.timed ? `until ${words.moment(place, true)}` : "")]);
  Object.assign(byId("slider"), { max: lead.place.length - 1, value: i });
  byId("slider").oninput = ({ target }) => choose(lead.place[target.value]);
  byId("latest").disabled = wanted.place === Infinity || (wanted.place === null && i === lead.place.length - 1);
  byId("curve").hidden = !past.density;
  const { density } = past;
  const before = density?.before[i] === "previous" ? density.roots[i - 1] : density?.before[i];
  if (density) charts.curve(byId("curve"), density, i, before);
  byId("shift").textContent = before && density.roots[i] ? words.shift(density, density.roots[i], before) : "";
  fill("chosen", past.series.filter((series) => series.place.includes(place)).map((series) => {
    const k = series.place.indexOf(place), status = series.status[k];
    const bound = series === lead && past.density?.bounds[k];
    const value = bound ? `Wasserstein error ≤ ${words.rounded(bound, 2)}` : words.estimate(series, k);
    const text = status === "ok" ? value : `${value}; ${status}: ${series.reason[k]}`;
    const tone = series.alerts[k] ? "bad" : status === "ok" ? "" : toneOf(status);
    return element("tr", tone, element("td", "", series.stat), element("td", "", text));
  }));
  const recent = alerts.slice(-6).map((each) =>
    button(each === place, () => choose(each), words.moment(each, past.timed).replace(" UTC", "")));
  fill("alerts", recent.length ? [element("span", "", alerts.length > 6 ? "Latest alerts:" : "Alerts:"), ...recent] : []);
}

function showStatistics(view) {
  const others = past.series.filter(({ stat }) => stat !== "change" && !(stat === "density" && past.density));
  const cards = byId("stats");
  if (cards.children.length !== others.length) {
    cards.querySelectorAll(".chart").forEach((node) => Plotly.purge(node));
    cards.replaceChildren(...others.map(() =>
      element("section", "", element("h2", ""), element("p", ""), element("div", "chart"))));
  }
  others.forEach((series, i) => {
    const [heading, hint, chart] = cards.children[i].children;
    heading.replaceChildren(series.stat, element("small", "", `latest ${words.estimate(series, series.place.length - 1)}`));
    hint.textContent = words.meaning(series.stat);
    charts.statistic(chart, view, series);
  });
}

function showCharts() {
  const job = currentJob(), change = seriesOf("change"), lead = seriesOf("density") ?? past.series[0];
  const alerts = past.series.flatMap((series) => series.place.filter((_, i) => series.alerts[i]));
  const [first, last] = [Math.min(...past.series.map((s) => s.place[0])), Math.max(...past.series.map((s) => s.place.at(-1)))];
  const margin = (last - first) / Math.min(2 * lead.place.length - 2 || 2, 200) || (past.timed ? 30000 : 0.5);
  // Until the user chooses, the epoch shown is the one that the verdict speaks of.
  const found = change && words.lastChange(change);
  const place = Math.min(wanted.place ?? (found?.recent ? found.place : last), last);
  const i = nearest(lead.place, place);
  const view = { timed: past.timed, range: wanted.range ?? [first - margin, last + margin], chosen: lead.place[i], alerts, choose, zoom };
  byId("unzoom").hidden = !wanted.range;
  byId("change-card").hidden = !change;
  byId("heat-card").hidden = !past.density;
  byId("timelines").hidden = !change && !past.density;
  byId("heat-hint").textContent = words.spectrum(job.matrix);
  if (change) charts.change(byId("change"), view, change);
  if (past.density) charts.heat(byId("heat"), view, lead, past.density, job.rows);
  showChosen(lead, i, alerts);
  showStatistics(view);
}

async function fetchState() {
  if (saved) {
    const i = Math.max(saved.jobs.findIndex((job) => job.name === wanted.job), 0);
    return { ...saved, job: saved.jobs[i].name, history: saved.histories[i] };
  }
  const query = new URLSearchParams({ seen: state?.seen ?? "" });
  if ((wanted.job ?? state?.job ?? null) !== null) query.set("job", wanted.job ?? state.job);
  try {
    return await (await fetch(`state?${query}`, { signal: AbortSignal.timeout(10000) })).json();
  } catch {
    return null;
  }
}

async function refresh() {
  const request = ++requests, reply = await fetchState();
  if (request !== requests) return;
  unreachable = !reply;
  state = reply ?? state;
  past = reply?.history ?? past;
  showStatus();
  if (reply?.history) showCharts();
}

async function follow() {
  try {
    await refresh();
  } finally {
    if (!saved) setTimeout(follow, 1000);
  }
}

byId("latest").onclick = () => choose(Infinity);
byId("unzoom").onclick = () => zoom(null);
follow();
