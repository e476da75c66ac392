// Fetches what the address asks for, and shows how the feed and the job are doing.
"use strict";

const saved = byId("saved") && JSON.parse(byId("saved").textContent);
let state = saved, stateTime = Date.now(), unreachable = false;
let loaded = null, shownEpoch = null, requests = 0;
// The view that the reader has left, until the next is drawn. The poll may be what draws it.
let leaving = null;

// The job and the run that the address asks for, and their content once it has come.
function subject() {
  const { wanted } = address;
  const job = wanted.job === null ? state?.jobs[0] : state?.jobs.find(({ name }) => name === wanted.job);
  const run = wanted.run === null ? job?.runs.at(-1) : job?.runs.find(({ name }) => name === wanted.run);
  const key = run && JSON.stringify([job.name, run.name, wanted.group]);
  const content = key && loaded?.key === key ? loaded.content : null;
  const isMatrix = content && !content.groups;
  const group = isMatrix ? content.group : null;
  return { job, run, key, content, isMatrix, group, current: run && run === job.runs.at(-1) };
}

// The page's own clock carries the age on, also while the dashboard does not answer.
const age = (run) => run.age_seconds + Math.max(Date.now() - stateTime, 0) / 1000;
const isStale = (run) => !saved && !run.finished && age(run) > run.stale_after;

function feedBanner({ job, run, current }) {
  if (unreachable) return ["bad", "The dashboard does not answer.", "What you see may be out of date. Still trying."];
  if (state.lost) return ["bad", job ? "The feed is lost." : "No data yet: the feed cannot be read.", `${state.lost} Still trying.`];
  if (state.loading) return ["", "Reading the history.", `${words.plural(state.records, "record")} so far.`];
  if (!state.jobs.length) return ["", "No data yet.", `Estimates appear here as soon as a job writes them to ${state.source}.`];
  if (run && !current) return ["warn", "This is an earlier run.", "The job has been started afresh since. The menu above has its runs."];
  if (run?.finished && !saved) return ["", "The job has finished.", "It reached the end of its input."];
  return run && isStale(run)
    && ["warn", "The feed is stale.", `The last estimate is ${words.duration(age(run))} old. The job was stopped or has stalled, or its input is quiet.`];
}

function addressBanner({ job, run, content, isMatrix, group }) {
  const { wanted } = address, unknown = (what, advice) => ["warn", `There is no ${what}.`, advice];
  if (!state || state.loading) return null;
  if (!job) return wanted.job !== null && unknown(`job “${wanted.job}”`, "It is not on this feed, or not yet.");
  if (!run) return unknown(`run “${wanted.run}” of this job`, "Choose the job above for its latest run.");
  if (!content) return null;
  if (wanted.group !== group && wanted.group !== null) {
    return unknown(`group “${wanted.group}”`, isMatrix ? "This job has no groups." : "These are the groups of the job.");
  }
  if (isMatrix && ![null, "latest", String(shownEpoch)].includes(wanted.epoch)) {
    return unknown(`epoch ${wanted.epoch}`, `It was not published, or is no longer kept. Epoch ${shownEpoch} is shown instead.`);
  }
  return wanted.zoom !== null && !address.range() && unknown(`zoom “${wanted.zoom}”`, "The whole history is shown.");
}

function banners(shown) {
  const { run, content, isMatrix } = shown, feed = feedBanner(shown);
  const found = [addressBanner(shown), feed];
  if (content) {
    const [tone, ...verdict] = isMatrix ? words.verdict(content.verdict, run.timed) : words.groupsVerdict(content.groups);
    // Green says that all is well now, which only a feed that is live can tell.
    found.push([(feed || content.forgotten) && tone === "good" ? "" : tone, ...verdict]);
  }
  if (isMatrix && content.forgotten) found.push(["", "This group has no updates left.", "The job has forgotten it."]);
  for (const [stat, status, reason] of (isMatrix && content.troubles) || []) {
    found.push([words.toneOf(status), `${stat}: ${status}.`, `In the latest epoch, ${reason || "no reason was given"}.`]);
  }
  return found.filter(Boolean).map(([tone, headline, detail]) =>
    element("div", `banner ${tone}`, element("strong", "", headline), " ", element("span", "", detail)));
}

function health({ run, content, isMatrix }) {
  const { counts } = content, known = (value, format = words.count) => (value === undefined ? "unknown" : format(value));
  return [
    !saved && ["Last estimate", `${words.duration(age(run))} ago`, isStale(run)],
    ["Latest epoch", words.count(isMatrix ? content.epochs.at(-1).epoch : run.epoch)],
    ["Matrix", run.matrix],
    ["Rejected records", known(counts.rejected), counts.rejected > 0],
    counts.late > 0 && ["Late updates", known(counts.late), true],
    counts.lag !== undefined && ["Unread offsets", known(counts.lag)],
    ...(isMatrix ? [["Method", content.methods.join(", ")], ["Passes", known(counts.passes)], ["Memory", known(counts.state_bytes, words.bytes)]] : []),
  ].filter(Boolean).map(([name, text, worrying]) =>
    element("div", worrying ? "warn" : "", element("dt", "", name), element("dd", "", text)));
}

function jobButton(job, chosen) {
  const run = job.runs.at(-1);
  const flag = run.alerts ? pill("bad", run.alerts > 1 ? words.plural(run.alerts, "alert") : "alert")
    : isStale(run) ? pill("warn", "stale") : run.failing ? pill("bad", "failed") : "";
  const choose = () => address.go({ job: job.name, run: null, group: null, epoch: null, zoom: null });
  return pressed(button(job.name, choose, named(job.name), flag), job === chosen);
}

function showRuns({ job, run }) {
  byId("runs").hidden = !run || job.runs.length < 2;
  if (!run) return;
  fill("runs", job.runs.map((each, i) => {
    const began = each.began === null ? "" : ` of ${words.moment(each.began - (each.began % 1000), true)}`;
    const option = element("option", "", `${i === job.runs.length - 1 ? "Latest run" : "Run"}${began}: ${each.matrix}, ${each.stats.join(", ")}`);
    return Object.assign(option, { value: each.name });
  }).reverse());
  if (byId("runs").value !== run.name) byId("runs").value = run.name;
}

function notes({ run, content, isMatrix }) {
  return [
    run?.timed && "Times are in UTC, at the end of each epoch.",
    isMatrix && content.series.some((series) => series.epochs[0] > 1)
      && "Older epochs are thinned: each point is the most notable of several, and the band covers them all.",
    content?.replaced && `The job published again what it had before, which replaced ${words.plural(content.replaced, "epoch")}.`,
    content?.groups_dropped && `Left out, to bound the memory: ${words.plural(content.groups_dropped, "group")}.`,
    state.unreadable && `Skipped as not being estimates: ${words.plural(state.unreadable, "record")}.`,
    state.left_out && `Left out, as there are too many jobs, runs or statistics: ${words.plural(state.left_out, "record")}.`,
  ].filter(Boolean).join(" ");
}

function showStatus() {
  if (!state && !unreachable) return;
  const shown = subject(), { job, run, content, group, current } = shown;
  const [tone, feed] = saved ? ["", "report"] : unreachable ? ["bad", "disconnected"] : state.lost ? ["bad", "feed lost"]
    : state.loading ? ["", "loading"] : !run ? ["", "waiting"] : run.finished ? ["", "finished"]
    : !current ? ["", "earlier run"] : isStale(run) ? ["warn", "stale"] : ["good", "live"];
  Object.assign(byId("feed"), { className: `pill ${tone}`, textContent: feed });
  document.body.classList.toggle("outdated", tone === "bad");
  fill("banners", banners(shown));
  if (!state) return;
  const title = [group, job?.name, "streamspec"].filter((part) => typeof part === "string").join(" · ");
  document.title = words.visible(`${job?.runs.at(-1).alerts ? "Alert: " : ""}${title}`);
  byId("source").textContent = state.source;
  byId("job").hidden = !content;
  byId("trail").hidden = group === null;
  fill("group-name", group === null ? [] : [element("span", "", "Group ", named(group))]);
  fill("jobs", state.jobs.map((each) => jobButton(each, job)));
  showRuns(shown);
  if (content) fill("health", health(shown));
  byId("notes").textContent = notes(shown);
}

function showContent() {
  const { job, run, content, isMatrix, group } = subject(), { wanted } = address;
  if (content) {
    byId("job").hidden = byId("alerts-row").hidden = false;
    byId("groups-card").hidden = isMatrix;
    byId("matrix").hidden = byId("change-card").hidden = !isMatrix;
    shownEpoch = isMatrix ? matrix.show(content, run) : groups.show(content, run) ?? null;
    wanted.job = job.name;
    const zoom = isMatrix && address.range() ? wanted.zoom : null;
    address.show({ job: job.name, run: job.runs.length > 1 ? run.name : null, group, epoch: shownEpoch, zoom });
  } else if (wanted.job !== null) address.show(wanted);
  showStatus();
  if (content && leaving) {
    moveFocus(leaving.group, group);
    leaving = null;
  }
}

// The control that led here is hidden now, so the focus moves on to what took its place.
function moveFocus(left, group) {
  if (group === left || byId("jobs").contains(document.activeElement)) return;
  const origin = [...byId("groups").querySelectorAll("button")].find((each) => each.dataset.key === JSON.stringify(left));
  (group === null ? origin : byId("group-name"))?.focus();
}

// Undefined if the dashboard does not answer.
async function ask(path, query = {}) {
  try {
    return await (await fetch(`${path}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(10000) })).json();
  } catch {
    return undefined;
  }
}

function fetchContent(job, run, group) {
  if (!saved) return ask("content", { job, run, ...(group === null ? {} : { group }) });
  const ofRun = saved.contents.filter((each) => each[0] === job && each[1] === run);
  return (ofRun.find((each) => each[2] === group) ?? ofRun[0])[3];
}

// Returns whether there is anything new to draw.
async function load() {
  const request = ++requests, { job, run, key } = subject(), version = `${state?.instance} ${run?.version}`;
  if (!run || (loaded?.key === key && loaded.version === version)) return false;
  const content = await fetchContent(job.name, run.name, address.wanted.group);
  if (request !== requests || !content) return false;
  loaded = { key, version, content };
  return true;
}

async function follow() {
  try {
    if (!saved) {
      const reply = await ask("state");
      unreachable = !reply;
      if (reply) [state, stateTime] = [reply, Date.now()];
    }
    if (!unreachable && (await load())) showContent();
    else showStatus();
  } finally {
    if (!saved) setTimeout(follow, 1000);
  }
}

addEventListener("addresschange", async () => {
  leaving ??= { group: byId("trail").hidden ? null : loaded.content.group };
  if (!subject().content) await load();
  showContent();
});
byId("all-groups").onclick = () => address.go({ group: null, epoch: null, zoom: null });
byId("runs").onchange = ({ target }) => {
  address.go({ run: target.selectedIndex ? target.value : null, group: null, epoch: null, zoom: null });
};
matchMedia("(prefers-color-scheme: dark)").onchange = showContent;
if (!saved) setInterval(showStatus, 1000);
follow();
