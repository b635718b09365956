// The plan: its steps, its figures and its reasons.

import { $, count, fill, html, kw, listing, number, say, spoken } from "./dom.js";
import { crewOrder, describeViolation, deviceOf } from "./network.js";

const SIGNS = { waiting: "○", sent: "►", done: "✓", failed: "✕" };
// Fields with a place of their own. Any other is shown by its name, so that new ones appear too.
const PLACED = new Set(["ts", "plan_id", "event_id", "state", "faults", "fault_places", "reasons", "steps", "open", "dark", "islands", "operations", "leans_on"]);
const UNITS = { kw: "kW", kvar: "kvar", kwh: "kWh", kva: "kVA", ms: "ms", s: "s", pu: "pu", a: "A" };
const MOST_LISTED = 12;
const ALLOWANCES = {
  emergency: "an emergency limit",
  brief: "the brief limit, until the taps move",
  as_found: "a violation as found before the fault",
  service: "service equipment that no switching relieves",
};

function split(key) {
  const words = key.split("_");
  const unit = words.length > 1 && Object.hasOwn(UNITS, words.at(-1)) ? UNITS[words.pop()] : "";
  return [words.join(" "), unit];
}

function inWords(key, value) {
  if (typeof value === "boolean") return value ? "yes" : "no";
  if (typeof value === "number") {
    if (key === "gap") return `${number(100 * value, 2)}%`;
    const size = Math.abs(value);
    return `${number(value, size < 10 ? 3 : size < 1000 ? 1 : 0)} ${split(key)[1]}`.trim();
  }
  if (typeof value !== "object") return String(value);
  if (Array.isArray(value)) return listing(value.map((each) => inWords(key, each)), MOST_LISTED);
  const fields = Object.entries(value ?? {}).filter(([, each]) => each != null);
  const told = fields.map(([name, each]) => {
    return typeof each === "object" ? `${name} (${inWords(name, each)})` : `${split(name)[0]} ${inWords(name, each)}`;
  });
  return listing(told, MOST_LISTED);
}

const section = (title, ...lines) => html("div", {}, html("h3", {}, title), ...lines.map((line) => html("p", { class: "muted" }, line)));

function leaning({ allowance, count: many, worst, allowed }) {
  const inPerCent = worst.kind === "overload" || worst.kind === "unbalance";
  const most = allowed == null ? "" : `, where ${inPerCent ? `${number(100 * allowed, 1)}%` : `${number(allowed, 3)} pu`} is allowed`;
  const more = many > 1 ? `, and at ${number(many - 1)} more` : "";
  return section(`Leans on ${ALLOWANCES[allowance]}`, `${spoken(worst.elements[0])}: ${describeViolation(worst)}${most}${more}`);
}

function details(plan, others) {
  const islands = plan.islands.map(({ reference, served_kw, outputs }) => {
    const shares = Object.entries(outputs).map(([source, output]) => `${source} ${kw(output.p_kw)}`);
    return section(`Island formed by ${reference}, serving ${kw(served_kw)}`, listing(shares, MOST_LISTED));
  });
  const dark = plan.dark.toSorted((a, b) => b.loads.length - a.loads.length).map(({ reason, loads, notes }) => {
    return section(`Left dark: ${reason}`, ...notes, `${count(loads.length, "load")}: ${listing(loads, MOST_LISTED)}`);
  });
  const compound = others.filter(([, value]) => typeof value === "object" && Object.keys(value).length);
  return [...plan.leans_on.map(leaning), ...islands, ...dark, ...compound.map(([key, value]) => section(split(key)[0], inWords(key, value)))];
}

function named(step) {
  if (step.action === "set_group") return `${step.switch} to group ${step.setting_group}`;
  if (step.load == null) return step.switch ?? `source ${step.source}`;
  return `load ${step.load} ${step.p_kw == null ? "no more" : `to ${kw(step.p_kw)}`}`;
}

/** The order that is out to a crew, and the links to the whole switching order. */
function showOrders(plan) {
  const step = crewOrder(plan);
  $("crew-order").hidden = !step;
  say("crew-task", step ? `Crew: ${step.action} ${step.switch}` : "");
  $("order").hidden = !plan?.steps.length;
  for (const kind of ["html", "csv"]) $(`order-${kind}`).href = `api/order.${kind}?plan=${encodeURIComponent(plan?.plan_id)}`;
  $("order-csv").download = `switching-order-${plan?.plan_id}.csv`;
}

let followed = null;

export function showPlan({ plan, event }, reveal) {
  const steps = plan?.steps ?? [];
  const done = steps.filter((step) => step.state === "done").length;
  const isOpen = ["planning", "proposed", "running", "blocked"].includes(plan?.state);
  const isPast = plan && !isOpen && plan.event_id !== event;
  say("plan-title", plan ? `${isPast ? "Last plan" : "Plan"} ${plan.plan_id}` : "Plan");
  say("plan-state", plan?.state ?? "");
  say("plan-count", steps.length ? `${done} of ${steps.length} steps done` : "");
  Object.assign($("plan-state"), { className: `pill ${plan?.state}`, hidden: !plan });
  Object.assign($("plan-progress"), { max: steps.length || 1, value: done, hidden: !steps.length });
  $("plan-actions").hidden = !plan;
  $("steps").hidden = !steps.length;
  $("approve").dataset.idle = plan?.state !== "proposed" || done === steps.length;
  $("abort").dataset.idle = !isOpen;
  showOrders(plan);

  const faults = plan?.faults.length ? [`Faulted: ${listing(plan.faults.map(spoken), 4)}`] : [];
  const reasons = plan ? [...faults, ...plan.reasons] : ["There is no plan. One is made when a fault comes."];
  fill($("reasons"), reasons.map((reason) => html("li", {}, reason)));
  const others = Object.entries(plan ?? {}).filter(([key, value]) => !PLACED.has(key) && value != null);
  fill($("figures"), others.filter(([, value]) => typeof value !== "object").map(([key, value]) => {
    return html("div", {}, html("dt", {}, split(key)[0]), html("dd", {}, inWords(key, value)));
  }));
  fill($("steps"), steps.map((step, at) => {
    const device = html("button", { class: "link", tabindex: -1, onclick: () => reveal(deviceOf(step)) }, named(step));
    const how = step.manual ? html("strong", {}, "by crew") : step.parallel ? html("strong", {}, "in parallel") : html("span", { class: "muted" }, step.purpose);
    const cells = [`${at + 1}`, step.action.replace("_group", ""), device, how, `${SIGNS[step.state]} ${step.state}`];
    return html("li", { class: step.state }, ...cells.map((cell) => html("span", {}, cell)));
  }));
  fill($("plan-more"), plan ? details(plan, others) : []);
  if (followed !== (followed = `${plan?.plan_id} ${done}`)) {
    $("steps").scrollTop = $("steps").children[Math.max(done - 2, 0)]?.offsetTop ?? 0;
  }
}
