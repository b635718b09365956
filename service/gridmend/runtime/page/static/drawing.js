// Draws a sheet in screen coordinates, so that symbols and text keep their size at any zoom.
// Lines of one style are one path, and detail that has no room is left out.

import { idOf, kw, svg } from "./dom.js";
import { deviceOf } from "./network.js";
import * as symbols from "./symbols.js";

const MOST_SYMBOLS = 600; // Of each sort. Past it, only what is unusual is drawn.
const MOST_STEPS = 12;
const CELL = 4;

/** Keeps labels off each other, and off the symbols. */
class Room {
  #taken = new Set();

  *#cells(left, top, width, height) {
    for (let x = Math.round(left / CELL); x < Math.round((left + width) / CELL); x++) {
      for (let y = Math.round(top / CELL); y < Math.round((top + height) / CELL); y++) yield x * 1e5 + y;
    }
  }

  take(...box) {
    for (const cell of this.#cells(...box)) this.#taken.add(cell);
  }

  isFree(...box) {
    for (const cell of this.#cells(...box)) if (this.#taken.has(cell)) return false;
    return true;
  }
}

class Drawing {
  constructor(network, sheet, view) {
    Object.assign(this, { network, sheet, view, room: new Room(), parts: [], labels: [] });
    // The usual length of a line on the screen, which says how much detail fits.
    this.pitch = sheet.pitch * Math.min(view.scaleX, view.scaleY);
  }

  put(symbol, [x, y], half) {
    symbol.setAttribute("transform", `translate(${x.toFixed(1)} ${y.toFixed(1)})`);
    this.parts.push(symbol);
    this.room.take(x - half, y - half, 2 * half, 2 * half);
  }

  label(rank, text, spot, clear) {
    this.labels.push({ rank, text: text.length > 22 ? `${text.slice(0, 21)}…` : text, spot, clear });
  }

  inView(items) {
    return items.filter((item) => this.view.shows(this.view.spotOf(item)));
  }

  wires() {
    const { network, view } = this;
    const faulted = new Set(network.marks.filter((mark) => mark.kind === "fault").map((mark) => mark.element));
    const paths = new Map();
    for (const line of this.sheet.lines) {
      const slack = line.switch !== null && !network.position(line.switch).closed;
      line.halves.forEach((half, side) => {
        const spots = half.map((xy) => view.toScreen(xy));
        const isFaulted = faulted.has(line.element);
        const style = isFaulted ? "faulted" : network.condition(line.zones[side]) + (slack ? " slack" : "");
        if (!paths.has(style)) paths.set(style, []);
        const trail = paths.get(style);
        // The halves of a short line are joined, so that its dashes run on.
        const joined = side && trail.last === line;
        trail.push((joined ? "L" : "M") + spots.map(([x, y]) => `${x.toFixed(1)} ${y.toFixed(1)}`).join("L"));
        trail.last = line;
        if (this.pitch > 12 && view.shows(spots[0])) this.#reserve(spots);
      });
    }
    for (const style of [...paths.keys()].sort((a, b) => b.length - a.length)) {
      const [condition, slack] = style.split(" ");
      this.parts.push(...symbols.wires(paths.get(style).join(""), condition, Boolean(slack)));
    }
  }

  #reserve(spots) {
    spots.slice(1).forEach(([x, y], at) => {
      const [fromX, fromY] = spots[at];
      const steps = Math.min(Math.hypot(x - fromX, y - fromY) / CELL, 400);
      for (let step = 0; step < steps; step++) {
        const share = step / steps;
        this.room.take(fromX + (x - fromX) * share - 2, fromY + (y - fromY) * share - 2, CELL, CELL);
      }
    });
  }

  buses() {
    const { network, view } = this;
    const points = this.inView(this.sheet.points.filter((point) => !point.element.startsWith("source:")));
    if (points.length > MOST_SYMBOLS || this.pitch < 10) return;
    for (const point of points) {
      const spot = view.spotOf(point);
      const zoneKw = point.kind === "zone" ? network.model.zones[point.zone].kw : 0;
      const r = Math.min(2.2 + Math.sqrt(Math.max(zoneKw, 0)) / 6, Math.max(this.pitch / 4.5, 2.4), 9);
      this.put(symbols.busSymbol(network.condition(point.zone), r), spot, r);
      if (zoneKw > 0 && this.pitch > 30) this.label(3 - zoneKw / network.model.load_kw, kw(zoneKw), spot, r + 2);
      if (point.kind === "bus" && this.pitch > 30) this.label(3, idOf(point.element), spot, 4);
    }
  }

  loads() {
    const loads = this.inView(this.sheet.loads);
    if (loads.length > MOST_SYMBOLS || this.pitch < 14) return;
    for (const load of loads) {
      const condition = this.network.condition(load.zone);
      const spot = this.view.spotOf(load);
      const [[x, y], [busX, busY]] = [spot, this.view.toScreen(load.at)];
      const open = load.switch !== null && !this.network.position(load.switch).closed;
      const stub = svg("path", { class: `thin ${condition}`, d: `M${busX} ${busY}L${x} ${y - 2}` });
      if (!open) this.parts.push(stub);
      this.put(symbols.loadSymbol(condition), spot, 3);
    }
  }

  switches() {
    const { network, view } = this;
    const lines = this.inView(this.sheet.lines.filter((line) => line.switch !== null));
    const half = this.pitch > 40 || lines.length < 30 ? 4.5 : this.pitch > 10 ? 3.2 : 2.2;
    for (const line of lines) {
      const position = network.position(line.switch);
      const unusual = position.moved || position.breaker || !position.closed;
      if (!unusual && lines.length > MOST_SYMBOLS) continue;
      const sides = line.zones.map((zone) => network.condition(zone));
      const condition = sides.find(symbols.isLit) ?? sides.find((side) => side !== "faulted") ?? "faulted";
      const [spot, clear] = [view.spotOf(line), half + (position.moved ? 7 : position.breaker ? 4 : 2)];
      this.put(symbols.switchSymbol({ ...position, condition }, half), spot, clear - 1);
      if (position.moved) this.label(0, line.switch, spot, clear);
      else if (unusual && (this.pitch > 30 || lines.length < 30)) this.label(2, line.switch, spot, clear);
      else if (lines.length < 30 || this.pitch > 90) this.label(4, line.switch, spot, clear);
    }
  }

  banks() {
    const { network, view } = this;
    for (const bank of this.inView(this.sheet.banks).slice(0, MOST_SYMBOLS)) {
      const members = bank.members.map((member) => network.control(member));
      const [spot, condition] = [view.spotOf(bank), network.condition(bank.zone)];
      const modelled = members.some((member) => !member.reported);
      const closed = members.some((member) => member.position);
      if (bank.nudge) {
        const [x, y] = view.toScreen(bank.at);
        this.parts.push(svg("path", { class: `thin ${condition}`, d: `M${x} ${y}L${spot[0]} ${spot[1]}` }));
      }
      const symbol = bank.branch ? symbols.regulatorSymbol : symbols.capacitorSymbol;
      this.put(symbol({ condition, modelled, closed }), spot, 7);
      // A capacitor's symbol says all, unless its members differ or one is in manual.
      const isPlain = members.every((member) => member.auto && Boolean(member.position) === closed);
      if (!network.state || (!bank.branch && isPlain)) continue;
      const figures = members.map(({ figure, auto }) => figure + (auto ? "" : " M"));
      this.label(1, (modelled ? "≈ " : "") + figures.join(" "), spot, 8);
    }
  }

  sources() {
    const { network } = this;
    for (const point of this.inView(this.sheet.points.filter((each) => each.element.startsWith("source:")))) {
      const spot = this.view.spotOf(point);
      const holds = network.holdsVoltage(point.element);
      const off = point.kind === "grid" ? !holds : network.sources?.get(idOf(point.element))?.role === "off";
      this.put(symbols.sourceSymbol(point.kind, off ? "dead" : network.condition(point.zone), holds), spot, 11);
      this.label(1, idOf(point.element), spot, 12);
    }
  }

  badges() {
    const { network, sheet, view } = this;
    const stacked = new Map();
    const pin = (symbol, item, kind) => {
      if (!item || !view.shows(view.spotOf(item))) return;
      const there = stacked.get(item) ?? stacked.set(item, new Set()).get(item);
      if (there.has(kind)) return;
      const [x, y] = view.spotOf(item);
      const hasSymbol = item.element.startsWith("source:") || (item.switch && !item.nudge);
      if (kind === "fault" && !hasSymbol) return this.put(symbol, [x, y], 11);
      const rise = item.nudge ? -10 : hasSymbol ? 19 : 13;
      this.put(symbol, [x + 17 * there.size, y - rise], 8);
      there.add(kind);
    };
    for (const mark of network.marks) {
      pin(symbols.markSymbol(mark.kind), sheet.locate(mark.element, mark.zone), mark.kind);
    }
    for (const step of network.stepsToCome().slice(0, MOST_STEPS)) {
      pin(symbols.stepSymbol(step.place), sheet.locate(deviceOf(step)), step.place);
    }
  }

  text() {
    for (const { rank, text, spot: [x, y], clear } of this.labels.sort((a, b) => a.rank - b.rank)) {
      const width = text.length * (rank < 2 ? 6.5 : 6);
      const [above, below, centred] = [y - clear - 12, y + clear + 2, x - width / 2];
      const [left, right] = [x - clear - width - 1, x + clear + 2];
      const corners = [[centred, above], [left, above + 1], [right, above + 1], [centred, below], [left, below], [left, y - 5], [right, y - 5], [right, below]];
      const fits = ([u, v]) => u > 0 && u + width < this.view.width && this.room.isFree(u, v, width, 9);
      const corner = corners.find(fits) ?? (rank < 2 && this.pitch > 20 && corners[3]);
      if (!corner) continue;
      this.room.take(corner[0] - 2, corner[1], width + 4, 10);
      const place = { x: corner[0] + width / 2, y: corner[1] + 9, "text-anchor": "middle" };
      this.parts.push(svg("text", { class: rank < 2 ? "label strong" : "label", ...place }, text));
    }
  }
}

export function drawSheet(network, sheet, view, chosen) {
  const drawing = new Drawing(network, sheet, view);
  for (const layer of ["wires", "loads", "buses", "switches", "banks", "sources", "badges", "text"]) drawing[layer]();
  if (chosen) drawing.put(svg("circle", { class: "chosen", r: 15 }), view.spotOf(chosen), 0);
  return svg("g", { class: drawing.pitch < 10 ? "dense" : "", "aria-hidden": true }, ...drawing.parts);
}
