// All that is out of the ordinary, in words: the diagram's marks, latches and problems.

import { $, count, fill, html, say, spoken } from "./dom.js";
import { icon, markSymbol } from "./symbols.js";

const MOST_OF_A_KIND = 25;

export function showAttention(network, reveal, reset) {
  const { status, event, unmarked } = network.state;
  const latched = new Map(Object.entries(status?.latched ?? {}));
  const marks = [...network.marks];
  for (const [element, text] of latched) {
    if (!marks.some((mark) => mark.element === element)) marks.unshift({ kind: "latched", element, text });
  }
  const row = (kind, ...parts) => html("li", {}, icon(markSymbol(kind)), ...parts);
  const rows = (status?.problems ?? []).map((problem) => row("latched", html("span", {}, problem)));
  for (const [head, mode] of Object.entries(status?.feeder_modes ?? {})) {
    const name = html("button", { class: "link", onclick: () => reveal(`switch:${head}`) }, `feeder ${head}`);
    rows.push(row("local", html("span", {}, name, ` · its own mode is ${mode}`)));
  }
  const seen = new Map();
  let unlisted = unmarked;
  for (const { kind, element, zone, text } of marks) {
    seen.set(kind, (seen.get(kind) ?? 0) + 1);
    if (seen.get(kind) > MOST_OF_A_KIND && !latched.has(element)) {
      unlisted += 1;
      continue;
    }
    const name = html("button", { class: "link", onclick: () => reveal(element, zone) }, spoken(element));
    const release = { class: "acts", "aria-label": `Reset ${spoken(element)}`, onclick: () => reset(element) };
    const canReset = latched.delete(element) || kind === "lost" || kind === "backfed";
    rows.push(row(kind, html("span", {}, name, ` · ${text}`), canReset && html("button", release, "Reset")));
  }
  const total = rows.length + unlisted;
  if (unlisted) rows.push(html("li", { class: "muted" }, `and ${count(unlisted, "other")}`));
  fill($("alarms"), total ? rows : [html("li", { class: "muted" }, "No fault, tag, latch or stale device.")]);
  say("attention-title", total ? `Attention (${total})` : "Attention");
  $("reset-event").dataset.idle = !event;
  $("reset-all").dataset.idle = !event && !Object.keys(status?.latched ?? {}).length;
}
