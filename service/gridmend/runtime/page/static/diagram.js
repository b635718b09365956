// The diagram's controls: zooming, panning, finding and choosing, by pointer or by keys.

import { $, fill, html, press, say } from "./dom.js";
import { drawSheet } from "./drawing.js";
import { Sheet, View } from "./sheet.js";
import { legend } from "./symbols.js";

const TITLES = { map: "Map", schematic: "Schematic", zones: "Zones" };
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const HINT = "Point at anything for its state. Keys: arrows choose, + and − zoom, 0 fits.";
const STEP = 1.5;

export class Diagram {
  #network;
  #views;
  #view;
  #chosen = null;
  #pointed = null;
  #frame = 0;
  onActivate = () => {};

  constructor(network) {
    this.#network = network;
    this.#views = network.model.sheets.map((sheet) => new View(new Sheet(sheet, network.model.controls)));
    const buttons = this.#views.map((view) => {
      const { kind } = view.sheet;
      return html("button", { "data-kind": kind, onclick: () => this.#show(view) }, TITLES[kind]);
    });
    fill($("sheets"), buttons);
    fill($("legend"), legend());
    $("sheets").hidden = buttons.length < 2;
    this.#show(this.#views[0]);
    this.#followPointer($("diagram"));
    this.#followKeys($("diagram"));
    this.#followFinder($("find"));
    new ResizeObserver(() => this.redraw()).observe($("canvas"));
  }

  redraw() {
    this.#frame ||= requestAnimationFrame(() => {
      this.#frame = 0;
      this.#measure();
      $("diagram").replaceChildren(drawSheet(this.#network, this.#view.sheet, this.#view, this.#chosen));
      this.#explain();
    });
  }

  /** Chooses an element, on a sheet that has it, and brings it into view. */
  reveal(element, zone) {
    const view = [this.#view, ...this.#views].find((each) => each.sheet.locate(element, zone));
    if (!view) return false;
    this.#show(view);
    const pitch = view.sheet.pitch * Math.min(view.scaleX, view.scaleY);
    this.#choose(view.sheet.locate(element, zone));
    if (pitch < 14) {
      view.magnify(24 / pitch);
      view.centre = this.#chosen.at;
    }
    return true;
  }

  #measure() {
    this.#view.resize($("canvas").clientWidth, $("canvas").clientHeight);
  }

  #show(view) {
    this.#view = view;
    this.#chosen &&= view.sheet.locate(this.#chosen.element, this.#chosen.zone);
    this.#pointed = null;
    this.#measure();
    press($("sheets"), ({ kind }) => kind === view.sheet.kind);
    this.redraw();
  }

  #choose(item) {
    [this.#chosen, this.#pointed] = [item, null];
    if (item && !this.#view.shows(this.#view.spotOf(item), 16)) this.#view.centre = item.at;
    this.redraw();
  }

  #explain() {
    const item = this.#pointed ?? this.#chosen;
    $("detail").classList.toggle("muted", !item);
    say("detail", item ? this.#network.describe(item) : HINT);
  }

  #zoom(factor, about) {
    this.#view.magnify(factor, about);
    this.redraw();
  }

  #followPointer(canvas) {
    let [last, travelled] = [null, 0];
    const spot = (event) => {
      const { left, top } = canvas.getBoundingClientRect();
      return [event.clientX - left, event.clientY - top];
    };
    canvas.addEventListener("pointerdown", (event) => {
      [last, travelled] = [spot(event), 0];
      canvas.setPointerCapture(event.pointerId);
    });
    canvas.addEventListener("pointermove", (event) => {
      const [x, y] = spot(event);
      if (last && event.buttons) {
        travelled += Math.hypot(x - last[0], y - last[1]);
        if (travelled > 4) this.#view.pan(x - last[0], y - last[1]);
        last = [x, y];
        return this.redraw();
      }
      this.#pointed = this.#view.itemAt([x, y]);
      canvas.classList.toggle("pointing", Boolean(this.#pointed));
      this.#explain();
    });
    canvas.addEventListener("pointerup", (event) => {
      const clicked = last && travelled <= 4 && event.button === 0;
      last = null;
      if (!clicked) return;
      this.#choose(this.#view.itemAt(spot(event)));
      if (this.#chosen) this.onActivate(this.#chosen);
    });
    canvas.addEventListener("pointerleave", () => {
      this.#pointed = null;
      this.#explain();
    });
    canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      this.#zoom(STEP ** Math.max(-1, Math.min(1, -event.deltaY / 150)), spot(event));
    }, { passive: false });
    $("zoom-in").addEventListener("click", () => this.#zoom(STEP));
    $("zoom-out").addEventListener("click", () => this.#zoom(1 / STEP));
    $("fit").addEventListener("click", () => this.#zoom(0));
  }

  #followKeys(canvas) {
    canvas.addEventListener("keydown", (event) => {
      const [view, chosen, way] = [this.#view, this.#chosen, ARROWS[event.key]];
      const factor = { "+": STEP, "=": STEP, "-": 1 / STEP, 0: 0 }[event.key];
      if (event.ctrlKey || event.metaKey || event.altKey) return;
      if (way) this.#choose(chosen ? view.itemBeyond(chosen, way) : view.sheet.items[0]);
      else if (factor !== undefined) this.#zoom(factor, chosen ? view.spotOf(chosen) : undefined);
      else if (event.key === "Escape") this.#choose(null);
      else if (event.key === "Enter" && chosen) this.onActivate(chosen);
      else return;
      event.preventDefault();
    });
  }

  #followFinder(input) {
    const names = [...new Set(this.#views.flatMap((view) => view.sheet.names()))];
    const matches = () => {
      const wanted = input.value.trim().toLowerCase();
      const isExact = (name) => `:${name.toLowerCase()}`.endsWith(`:${wanted}`);
      const found = wanted ? names.filter((name) => name.toLowerCase().includes(wanted)) : [];
      return [...new Set([...found.filter(isExact), ...found])].slice(0, 20);
    };
    input.addEventListener("input", () => fill($("found"), matches().map((value) => html("option", { value }))));
    input.addEventListener("keydown", (event) => {
      if (event.key !== "Enter") return;
      if (this.reveal(matches()[0])) $("diagram").focus();
      else say("detail", `Nothing on the diagram is named ${input.value}.`);
    });
    input.addEventListener("change", () => names.includes(input.value) && this.reveal(input.value));
  }
}
