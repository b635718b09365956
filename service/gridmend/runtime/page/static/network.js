// The network and its latest state, as questions that the diagram and the panels can ask.

import { count, idOf, kw, number, spoken } from "./dom.js";
import { CONDITIONS, MARK_ORDER, isLit } from "./symbols.js";

const WORDS = { dead: "dead", kept: "kept dead", faulted: "dead", live: "live", island: "islanded", stray: "treat as live" };
const VIOLATIONS = { interrupting: "fault current past the interrupting rating", pickup: "load current past the pickup", reach: "a fault out of reach" };

export function deviceOf(step) {
  const kind = ["switch", "source", "load"].find((name) => step[name] != null);
  return `${kind}:${step[kind]}`;
}

/** The step that a crew has been ordered to take, if there is one. */
export const crewOrder = (plan) => (plan?.state === "running" ? plan.steps.find((step) => step.manual && step.state === "sent") : undefined);

export function describeViolation({ kind, value, limit, measured }) {
  let figures = value == null ? "" : `: ${number(value, 3)} against ${number(limit ?? 0, 3)}`;
  if (kind === "overload") figures = `: ${number(100 * value, 1)}% of its limit`;
  if (["interrupting", "pickup", "reach"].includes(kind)) figures = `: ${number(value)} against ${number(limit)} A`;
  return (measured ? "measured " : "") + (VIOLATIONS[kind] ?? kind.replaceAll("_", " ")) + figures;
}

export class Network {
  constructor(model) {
    this.model = model;
    this.switches = new Map(model.switches.map((each, at) => [each.id, { ...each, at }]));
    this.state = null;
    this.marks = [];
  }

  take(state) {
    const limits = (state.status?.violations ?? []).map((violation) => {
      return ["limit", violation.elements[0] ?? "", -1, describeViolation(violation)];
    });
    this.state = state;
    this.sources = new Map(Object.entries(state.sources));
    this.marks = [...state.marks, ...limits]
      .map(([kind, element, zone, text]) => ({ kind, element, zone, text }))
      .sort((a, b) => MARK_ORDER.indexOf(a.kind) - MARK_ORDER.indexOf(b.kind));
  }

  condition(zone) {
    return this.state ? CONDITIONS[this.state.zones[zone]] : "dead";
  }

  position(id) {
    const { at, kind, closed: normal } = this.switches.get(id);
    const closed = this.state ? this.state.closed[at] === "1" : normal;
    const doubtful = !this.state || this.state.doubtful[at] === "1";
    return { closed, doubtful, moved: closed !== normal, breaker: kind === "breaker" };
  }

  /** A regulator or a capacitor, by its place among them. */
  control(at) {
    const [name, controls] = [this.model.controls[at], this.state?.controls];
    const position = controls?.positions[at] ?? 0;
    const figure = name.startsWith("regulator:") ? `${position > 0 ? "+" : ""}${position}` : position ? "on" : "off";
    return { name, position, figure, auto: controls?.auto[at] !== "0", reported: controls?.reported[at] === "1" };
  }

  holdsVoltage(source) {
    return Boolean(this.state?.references.includes(source));
  }

  /** The steps still to be made, each with its number in the plan. */
  stepsToCome() {
    const plan = this.state?.plan;
    if (!["planning", "proposed", "running"].includes(plan?.state)) return [];
    const steps = plan.steps.map((step, at) => ({ ...step, place: at + 1 }));
    return steps.filter((step) => step.state === "waiting" || step.state === "sent");
  }

  describe(item) {
    if (item.members && this.state) {
      const members = item.members.map((at) => {
        const { name, figure, auto, reported } = this.control(at);
        const facts = [item.branch ? `tap ${figure}` : figure, auto ? "auto" : "manual", reported ? "reported" : "modelled"];
        return `${spoken(name)}: ${facts.join(", ")}`;
      });
      return [...members, this.#describeZone(item.zone)].join(" · ");
    }
    const parts = [];
    if (item.switch) {
      const { closed, doubtful, moved, breaker } = this.position(item.switch);
      const position = `${doubtful ? "last known " : ""}${closed ? "closed" : "open"}`;
      const manual = this.switches.get(item.switch).manual ? "manual " : "";
      parts.push(`${manual}${breaker ? "breaker" : "switch"} ${item.switch} ${position}${moved ? ", off normal" : ""}`);
    }
    if (item.kind === "zone") {
      const zone = this.model.zones[item.zone];
      parts.push(`a zone of ${number(zone.buses)} ${zone.buses === 1 ? "bus" : "buses"} and ${kw(zone.kw)}`);
    }
    if (item.kw !== undefined) parts.push(kw(item.kw));
    const report = item.element.startsWith("source:") && this.sources?.get(idOf(item.element));
    if (report) parts.push(report.role + (report.p_kw == null ? "" : `, set to ${kw(report.p_kw)}`));
    const sides = (item.zones ?? [item.zone]).map((zone) => this.#describeZone(zone));
    parts.push([...new Set(sides)].join(" | "));
    const names = [item.element, `switch:${item.switch}`];
    parts.push(...this.marks.filter((mark) => names.includes(mark.element)).map((mark) => mark.text));
    return `${spoken(item.element)}: ${parts.join(" · ")}`;
  }

  #describeZone(zone) {
    if (!this.state) return "not known yet";
    const condition = this.condition(zone);
    const { references, fed_by, causes } = this.state;
    if (isLit(condition)) return `${WORDS[condition]}, from ${spoken(references[fed_by[zone]])}`;
    return [WORDS[condition], ...Object.keys(causes).filter((cause) => causes[cause][zone] === "1")].join(", ");
  }

  /** The state of things in a few words: a tone, a headline and what follows it. */
  verdict() {
    const { plan, event, mode, served_kw, fed_by, unserved_customers } = this.state;
    const darkKw = this.model.load_kw - served_kw;
    const islands = new Set(fed_by.filter((_, zone) => this.condition(zone) === "island"));
    const troubles = this.marks.filter((mark) => mark.kind === "fault" || mark.kind === "lost");
    const facts = troubles.slice(0, 2).map(({ kind, element }) => {
      return `${kind === "fault" ? "fault at" : "no supply from"} ${spoken(element)}`;
    });
    if (troubles.length > 2) facts.push(`${troubles.length - 2} more`);
    const latched = this.marks.filter((mark) => mark.kind === "latched").length;
    if (event && latched) facts.push(`${count(latched, "device")} latched`);
    if (islands.size) facts.push(count(islands.size, "island"));
    const shed = this.marks.filter((mark) => mark.kind === "shed").length;
    if (shed) facts.push(`load shed at ${number(shed)} ${shed === 1 ? "switch" : "switches"}`);
    if (darkKw > 0.05) facts.push(`${count(unserved_customers, "customer")} and ${kw(darkKw)} without supply`);
    const told = (tone, headline) => [tone, headline, facts.join(" · ")];
    const current = event && plan?.event_id === event ? plan.state : null;
    if (this.marks.some((mark) => mark.kind === "backfed")) return told("alarm", "Back-feed");
    if (event && mode === "off") return told("alarm", "Event open, and the mode is off");
    if (current === "blocked") return told("alarm", "Plan blocked");
    if (current === "aborted") return told("alarm", "Plan aborted");
    if (plan?.state === "proposed" && plan.reasons.some((reason) => reason.includes("approval"))) {
      return told(troubles.length ? "alarm" : "plan", "Plan awaits approval");
    }
    if (crewOrder(plan)) return told("plan", "Waiting for a crew");
    if (plan?.state === "running" || current === "proposed") return told("plan", "Switching");
    if (current === "done") {
      return told(darkKw > served_kw ? "alarm" : "warn", darkKw > 0.05 ? "Plan done" : "Supply restored");
    }
    if (event) return told("alarm", "Event open");
    if (this.marks.length) facts.push(`${count(this.marks.length + this.state.unmarked, "item")} under Attention`);
    return told(facts.length ? "warn" : "normal", facts.length ? "No event" : "Normal");
  }
}
