// Numbers, times and verdicts as text.
"use strict";

const words = {
  sum: (numbers) => numbers.reduce((a, b) => a + b, 0),
  count: (n) => n.toLocaleString("en-US"),
  plural: (n, noun) => `${words.count(n)} ${noun}${n === 1 ? "" : "s"}`,
  rounded: (n, digits) => String(Number(n.toPrecision(digits))),
  percent: (share) => `${words.rounded(100 * share, 2)}%`,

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

  // With as many digits as the interval can tell apart.
  estimate(series, i) {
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
    ]).get(name) ?? "";
  },

  spectrum(matrix) {
    const reading = matrix.endsWith("laplacian") ? " Those near 0 mark separate communities."
      : matrix.endsWith("adjacency") ? " The largest mark communities and hubs."
      : " For an unsymmetric matrix, these are singular values.";
    return `The eigenvalues, a fingerprint of the structure: darker where more lie.${reading}`;
  },

  // One eigenvalue that crosses a gap is too little to see in a curve, so it is put in words.
  // On the arcsine scale a share is as noisy at an end as in the bulk.
  shift(density, ...spectra) {
    const [now, then] = spectra.map((roots) => {
      const total = words.sum(roots.map((root) => root ** 2));
      let below = 0;
      return roots.map((root) => Math.min((below += root ** 2) / total, 1));
    });
    const moves = now.map((share, bin) => Math.asin(share ** 0.5) - Math.asin(then[bin] ** 0.5));
    const lasting = moves.slice(4).map((_, bin) => moves.slice(bin, bin + 5))
      .map((run) => Math.max(Math.min(...run), -Math.max(...run)));
    const most = Math.max(...lasting), bin = lasting.indexOf(most) + 2, low = now[bin] + then[bin] < 1;
    const [is, was] = [now, then].map((shares) => words.percent(low ? shares[bin] : 1 - shares[bin]));
    if (!(most > 0) || is === was) return "";
    const edge = words.rounded((density.centres[bin] + density.centres[bin + 1]) / 2, 2);
    return `Clearest shift: ${is} of the eigenvalues lie ${low ? "below" : "above"} ${edge}, against ${was} before.`;
  },

  // The last run of alerts, if there is one.
  lastChange(change) {
    const last = change.alerts.findLastIndex(Boolean);
    if (last < 0) return null;
    let first = last;
    while (change.alerts[first - 1] && change.epochs[first - 1] === 1) first -= 1;
    const quiet = words.sum(change.epochs.slice(last + 1));
    const peak = Math.max(...change.value.slice(first, last + 1));
    return { place: change.place[first], length: last - first + 1, peak, quiet, recent: quiet < 20 };
  },

  // [tone, headline, detail]
  verdict(change, timed) {
    if (!change) return ["", "Changes are not watched.", "Run the job with --stat change for alerts."];
    const found = words.lastChange(change);
    if (!found) {
      const judged = words.sum(change.epochs.filter((_, i) => change.value[i] !== null));
      if (!judged) return ["", "No verdict yet.", "It takes a few epochs to learn the usual movement."];
      return ["good", "No change beyond noise.", `No alert in ${words.plural(judged, "epoch")}.`];
    }
    const when = words.moment(found.place, timed);
    const detail = `${found.recent ? "The" : "Then the"} spectrum moved ${found.length > 1 ? "up to " : ""}`
      + `${words.rounded(found.peak, 2)} times as far as churn and noise explain`
      + (found.length > 1 ? `, and kept moving for ${found.length} epochs. ` : ". ")
      + (found.quiet ? `No alert in the ${words.plural(found.quiet, "epoch")} since.` : "The latest epoch raised an alert.");
    if (!found.recent) return ["good", `No change since ${when}.`, detail];
    return ["bad", `The structure changed ${timed ? "in the epoch ending" : "in"} ${when}.`, detail];
  },
};
