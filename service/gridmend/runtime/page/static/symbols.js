// The diagram's symbols, each drawn about the origin. No two differ by colour alone.

import { html, svg } from "./dom.js";

export const CONDITIONS = ["dead", "kept", "faulted", "live", "island", "stray"];
export const isLit = (condition) => condition === "live" || condition === "island";

const SOURCE_LETTERS = { grid: "~", pv: "PV", storage: "B" };
const MARKS = {
  fault: ["fault", ""],
  lost: ["supply lost", "×"],
  backfed: ["back-feed", "B"],
  lockout: ["tripped", "↓"],
  poles: ["partly open", "P"],
  shed: ["load shed", "−"],
  latched: ["latched", "!"],
  hot: ["hot-line tag", "H"],
  tag: ["tagged", "T"],
  local: ["local control", "L"],
  unknown: ["not known", "?"],
  stale: ["stale reading", "S"],
  limit: ["past a limit", "▲"],
};
export const MARK_ORDER = Object.keys(MARKS);

const group = (name, ...children) => svg("g", { class: name }, ...children);
const letter = (text) => svg("text", { class: "letter" }, text);
const square = (name, half) =>
  svg("rect", { class: name, x: -half, y: -half, width: 2 * half, height: 2 * half });

export function wires(d, condition, slack = false) {
  const path = (name) => svg("path", { class: `wire ${name}`, d });
  if (slack) return [path(`${condition} slack`)];
  const under = condition === "faulted" ? [path("halo")] : [];
  return [...under, path(condition), ...(condition === "island" ? [path("core")] : [])];
}

export function switchSymbol({ closed, doubtful, breaker, moved, condition = "live" }, half = 4.5) {
  return group(
    doubtful ? "unknown" : condition,
    moved && svg("circle", { class: "ring", r: half + 6.5 }),
    breaker && square("hollow", half + 3),
    square(closed && !doubtful ? "solid" : "hollow", half),
    doubtful && svg("path", { class: "thin", d: `M${-half} ${half}L${half} ${-half}` }),
  );
}

export const busSymbol = (condition, r = 2.4) =>
  group(condition, svg("circle", { class: isLit(condition) ? "solid" : "hollow", r }));

export function loadSymbol(condition) {
  const name = isLit(condition) ? "solid" : "hollow";
  return group(condition, svg("path", { class: name, d: "M-3.2 -2.5h6.4l-3.2 5.5z" }));
}

/** A broken outline means that the position comes from the model, and not from a report. */
export const regulatorSymbol = ({ condition = "live", modelled }) =>
  group(
    `regulator ${condition}`,
    svg("circle", { class: modelled ? "hollow modelled" : "hollow", r: 6 }),
    svg("path", { class: "thin", d: "M-7 7L7 -7M2.5 -7H7V-2.5" }),
  );

export function capacitorSymbol({ condition = "live", modelled, closed }) {
  const plates = svg("path", { class: "plates", d: "M-3.2 -1.6h6.4M-3.2 1.6h6.4" });
  const outline = svg("circle", { class: `${closed ? "solid" : "hollow"}${modelled ? " modelled" : ""}`, r: 6 });
  return group(`capacitor ${condition}`, outline, plates);
}

export const sourceSymbol = (kind, condition, holdsVoltage) =>
  group(
    condition,
    svg("circle", { class: holdsVoltage ? "solid" : "hollow", r: 10 }),
    letter(SOURCE_LETTERS[kind] ?? "G"),
  );

export function markSymbol(kind) {
  if (kind === "fault") {
    const bolt = svg("path", { class: "solid", d: "M2 -7.5L-4.5 1.2h3.6L-2 7.5L4.5 -1.2H0.9z" });
    return group(kind, svg("circle", { class: "hollow", r: 10.5 }), bolt);
  }
  const shape = svg("path", { class: "solid", d: "M-6 -6.5h12v10l-6 4l-6 -4z" });
  return group(kind, shape, letter(MARKS[kind][1]));
}

export function stepSymbol(place) {
  const half = 3 + 3.2 * String(place).length;
  const box = { class: "solid", x: -half, y: -6.2, width: 2 * half, height: 12.4, rx: 6.2 };
  return group("step", svg("rect", box), letter(String(place)));
}

export const icon = (...parts) =>
  svg("svg", { class: "symbols", viewBox: "-12 -12 24 24", width: 22, height: 22, "aria-hidden": true }, ...parts);

export function legend() {
  const line = (condition) => wires("M-12 0H12", condition);
  const entries = [
    ["live", ...line("live")],
    ["island", ...line("island")],
    ["dead", ...line("dead")],
    ["kept dead", ...line("kept")],
    ["faulted", ...line("faulted")],
    ["treat as live", ...line("stray")],
    ["closed", switchSymbol({ closed: true })],
    ["open", switchSymbol({})],
    ["breaker", switchSymbol({ closed: true, breaker: true })],
    ["off normal", switchSymbol({ moved: true })],
    ["load", loadSymbol("live")],
    ["dark load", loadSymbol("dead")],
    ["regulator", regulatorSymbol({})],
    ["capacitor on", capacitorSymbol({ closed: true })],
    ["capacitor off", capacitorSymbol({})],
    ["≈ modelled", regulatorSymbol({ modelled: true })],
    ["step to come", stepSymbol(1)],
    ...MARK_ORDER.map((kind) => [MARKS[kind][0], markSymbol(kind)]),
  ];
  return entries.map(([name, ...parts]) => html("li", {}, icon(...parts), name));
}
