// Load served over time, and past events.

import { $, clock, count, duration, fill, html, kw, number, press, say, svg } from "./dom.js";

const [LEFT, RIGHT, TOP, BOTTOM] = [38, 6, 8, 18];

export class Trend {
  #span = 120;
  #totalKw;
  points = [];
  now = 0;

  constructor(totalKw) {
    this.#totalKw = totalKw;
    $("spans").addEventListener("click", ({ target }) => {
      this.#span = Number(target.dataset.span ?? this.#span);
      press($("spans"), ({ span }) => Number(span) === this.#span);
      this.draw();
    });
    new ResizeObserver(() => this.draw()).observe($("chart").parentNode);
  }

  draw() {
    if (!this.points.length) return;
    const { clientWidth: width, clientHeight: height } = $("chart").parentNode;
    const [latestAt, latestKw] = this.points.at(-1);
    const end = Math.max(this.now, latestAt + 1);
    const span = Math.min(this.#span, Math.max(end - this.points[0][0], 10));
    const x = (at) => width - RIGHT - Math.min((end - at) / span, 1) * (width - LEFT - RIGHT);
    const y = (value) => height - BOTTOM - (value / (this.#totalKw || 1)) * (height - TOP - BOTTOM);
    const shown = this.points.slice(Math.max(this.points.findLastIndex(([at]) => at < end - span), 0));
    const start = x(shown[0][0]);
    const d = `M${start} ${y(shown[0][1])}${shown.map(([at, value]) => `H${x(at)}V${y(value)}`).join("")}H${x(end)}`;
    const levels = [0, this.#totalKw / 2, this.#totalKw].flatMap((value, half) => [
      svg("path", { class: "rule", d: `M${LEFT} ${y(value)}H${x(end)}` }),
      svg("text", { x: LEFT - 6, y: y(value) + 4, "text-anchor": "end" }, `${50 * half}%`),
    ]);
    const times = ["start", "middle", "end"].map((anchor, half) => {
      const at = end - span * (1 - half / 2);
      return svg("text", { x: x(at), y: height - 3, "text-anchor": anchor }, clock(new Date(at * 1000)));
    });
    const area = svg("path", { class: "area", d: `${d}V${y(0)}H${start}z` });
    $("chart").replaceChildren(...levels, ...times, area, svg("path", { class: "curve", d }));
    const least = Math.min(...shown.map(([, value]) => value));
    $("chart").setAttribute("aria-label", `${kw(latestKw)} now, and ${kw(least)} at the least`);
  }
}

export class Events {
  #events = [];
  #older = null; // The story on show, unless that is the latest.
  #unreadable = false;

  take({ events, unreadable }) {
    [this.#events, this.#unreadable] = [events, unreadable];
    this.#show();
  }

  async #choose(name) {
    const isLatest = name === this.#events[0].event_id;
    const response = isLatest ? null : await fetch(`api/events/${encodeURIComponent(name)}`).catch(() => null);
    this.#older = response?.ok ? await response.json() : null;
    this.#show();
    $("events").querySelector("[aria-pressed=true]")?.focus();
  }

  #show() {
    const story = this.#older ?? this.#events[0];
    fill($("events"), this.#events.map(({ event_id: name, began }) => {
      const date = new Date(began);
      const day = date.toLocaleDateString("en-GB", { day: "numeric", month: "short" });
      const choice = { title: name, "aria-pressed": name === story.event_id, onclick: () => this.#choose(name) };
      return html("li", {}, html("button", choice, `${day} ${clock(date)}`));
    }));
    fill($("timeline"), (story?.timeline ?? []).toReversed().map(({ after_s, kind, text }) => {
      return html("li", { class: kind }, html("span", {}, duration(after_s)), html("span", {}, text));
    }));
    say("event-summary", this.#unreadable ? "The journal cannot be read." : story ? summarise(story) : "None yet.");
  }
}

function summarise({ event_id, ended, duration_s, operations, unserved_kwh, with_scheme, without_scheme }) {
  const course = ended ? `lasted ${duration(duration_s)} · ${number(unserved_kwh, 2)} kWh not served` : "is open";
  const [interrupted, cmi] = [with_scheme?.interrupted, (impact) => number(impact.cmi, impact.cmi < 100 ? 1 : 0)];
  const customers = ended && with_scheme && without_scheme ? ` · ${count(interrupted, "customer")}, ${cmi(with_scheme)} CMI (${cmi(without_scheme)} without the scheme)` : "";
  return `${event_id} ${course} · ${count(operations, "operation")}${customers}`;
}
