// Numbers, times and verdicts as text.
"use strict";

const words = {
  count: (n) => n.toLocaleString("en-US"),
  plural: (n, noun) => `${words.count(n)} ${noun}${n === 1 ? "" : "s"}`,
  rounded: (n, digits) => String(Number(n.toPrecision(digits))),
  percent: (share, digits = 2) => `${words.rounded(100 * share, digits)}%`,
  times: (score) => (score === null ? "alert" : `${words.rounded(score, score < 0.99 ? 2 : 3)}×`),
  toneOf: (status) => (status === "failed" ? "bad" : "warn"),

  // Control characters, and those that turn the direction of the text around them, are spelled out.
  visible: (text) => text.replace(/[\p{Cc}\u2028-\u202e\u2066-\u2069]/gu,
    (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`),

  growth(now, before) {
    if (now === undefined || !before) return "";
    return now === before ? "none" : `${now > before ? "+" : "−"}${words.percent(Math.abs(now / before - 1))}`;
  },

  duration(seconds) {
    const units = [["year", 31557600], ["day", 86400], ["hour", 3600], ["minute", 60]];
    const [name, size] = units.find(([, each]) => seconds >= 2 * each) ?? ["second", 1];
    return words.plural(Math.floor(seconds / size), name);
  },

  bytes(n) {
    const power = Math.min(Math.floor(Math.log2(Math.max(n, 1)) / 10), 4);
    return `${words.rounded(n / 1024 ** power, 3)} ${["B", "KB", "MB", "GB", "TB"][power]}`;
  },

  moment(place, timed) {
    if (!timed) return `epoch ${words.count(place)}`;
    return new Date(place).toISOString().replace("T", " ").replace(/(:00)?(\.000)?Z/, " UTC");
  },

  estimate(series, i) {
    const mean = ["eigenvalues", "density"].includes(series.stat) && series.value[i] !== null;
    return (mean ? "mean " : "") + words.interval(series, i);
  },

  // With as many digits as the interval can tell apart.
  interval(series, i) {
    const [value, low, high] = [series.value[i], series.low[i], series.high[i]];
    if (value === null) return "no value";
    if (series.stat === "change") return `${words.rounded(value, 3)} × the limit`;
    if (low === null || high === null) {
      const side = (n) => (n === null ? "unbounded" : words.rounded(n, 6));
      return `${words.rounded(value, 6)} (${side(low)} to ${side(high)})`;
    }
    const error = Math.max(high - value, value - low);
    if (error <= 1e-9 * Math.abs(value)) return words.rounded(value, 7);
    const digits = Math.floor(Math.log10(Math.abs(value))) - Math.floor(Math.log10(error)) + 2;
    return `${words.rounded(value, Math.min(Math.max(digits, 2), 10))} ± ${words.rounded(error, 2)}`;
  },

  meaning(stat) {
    const [name, argument] = stat.split(":");
    return new Map([
      ["schatten", `The Schatten ${argument}-norm: the overall size of the spectrum.`],
      ["logdet", "The log-determinant: of a Laplacian, lower when the graph is less connected."],
      ["eigenvalues", "The mean of the eigenvalues. The records list them all."],
      ["top-eigenvalues", "The largest eigenvalue. The records list the others."],
      ["bottom-eigenvalues", "The smallest eigenvalue. The records list the others."],
    ]).get(name) ?? "";
  },

  spectrum(matrix) {
    const reading = matrix.endsWith("laplacian") ? " Those near 0 mark separate communities."
      : matrix.endsWith("adjacency") ? " The largest mark communities and hubs."
      : " For an unsymmetric matrix, these are singular values.";
    return `The eigenvalues, a fingerprint of the structure: the colour is stronger where more lie.${reading}`;
  },

  shift(shift) {
    if (!shift) return "";
    const [mark, ...below] = shift, low = below[0] + below[1] < 1;
    const [is, was] = below.map((share) => words.percent(Number((low ? share : 1 - share).toFixed(12)), 3));
    return is === was ? "" : `Clearest shift: ${is} of the eigenvalues lie ${low ? "below" : "above"} ${mark}, against ${was} before.`;
  },

  // [tone, headline, detail]
  verdict({ state, incident, quiet, unjudged }, timed) {
    if (state === "unwatched") return ["", "Changes are not watched.", "Run the job with --stat change for alerts."];
    if (state === "learning") return ["", "No verdict yet.", "It takes a few epochs to learn what is usual."];
    const when = incident && words.moment(incident.start, timed);
    const epochs = quiet === 1 ? "epoch" : words.plural(quiet, "epoch");
    const unknown = unjudged === 1 ? "The latest epoch could not be judged." : `The latest ${words.count(unjudged)} epochs could not be judged.`;
    if (state === "unjudged") {
      const before = incident ? ` The last incident began ${timed ? "at" : "in"} ${when}.` : quiet ? ` No alert in the ${epochs} before.` : "";
      return ["warn", "No verdict.", unknown + before];
    }
    if (!incident) return ["good", "No change beyond noise.", `No alert in ${words.plural(quiet, "epoch")}.`];
    const detail = [
      incident.cause,
      incident.score !== null && `It scored ${incident.alerts > 1 ? "up to " : ""}${words.rounded(incident.score, 3)} times the limit`
        + `${incident.alerts > 1 ? `, and alerted in ${words.count(incident.alerts)} epochs` : ""}.`,
      state === "alert" && "The latest epoch raised an alert.",
      quiet && `No alert in the ${epochs} since.`,
      unjudged && unknown,
    ].filter(Boolean).join(" ");
    if (state === "quiet") return ["good", `No change since ${words.moment(incident.last, timed)}.`, `Then: ${detail}`];
    return ["bad", `The structure changed ${timed ? "in the epoch ending" : "in"} ${when}.`, detail];
  },

  groupsVerdict(groups) {
    const live = groups.filter((group) => !group.forgotten);
    const count = (among, ...states) => among.filter(({ verdict }) => states.includes(verdict.state)).length;
    const [alerts, recent] = [count(groups, "alert"), count(groups, "recent")];
    const [quiet, unjudged] = [count(live, "quiet"), count(live, "unjudged")];
    const failing = live.filter((group) => group.failing).length;
    const detail = Object.entries({
      "with a recent alert": alerts && recent, "without a verdict": unjudged, "with a failed statistic": failing,
      "still learning": count(live, "learning"), quiet, emptied: groups.length - live.length,
    }).filter(([, n]) => n).map(([what, n]) => `${words.count(n)} ${what}.`).join(" ");
    const some = (n) => `${words.count(n)} of ${words.plural(groups.length, "group")}`;
    if (alerts) return ["bad", `An alert in ${some(alerts)}.`, detail];
    if (recent) return ["warn", `A recent alert in ${some(recent)}.`, detail];
    if (count(groups, "unwatched") === groups.length) return words.verdict({ state: "unwatched" });
    if (unjudged) return ["warn", `No verdict in ${some(unjudged)}.`, detail];
    return quiet ? [failing ? "warn" : "good", "No change beyond noise.", detail] : ["", "No verdict yet.", detail];
  },
};
