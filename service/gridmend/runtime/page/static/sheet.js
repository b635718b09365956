// One view of the network: finding things on it, and where they are on the screen.

const MARGIN = 36;
const MOST_STRETCH = 3.2; // Of a schematic's rows against its columns.
const MOST_PITCH = 130;

export class Sheet {
  #named = new Map();
  #zones = new Map();

  constructor({ kind, points, lines, loads, banks }, controls) {
    Object.assign(this, { kind, points, lines, loads, banks, items: [...banks, ...points, ...lines, ...loads] });
    const loadsAt = new Map();
    for (const line of lines) line.at = line.halves[1][0];
    for (const load of loads) {
      const earlier = loadsAt.get(load.point) ?? 0;
      loadsAt.set(load.point, earlier + 1);
      load.at = points[load.point].at;
      load.nudge = [7 + 8 * (earlier % 3), 12 + 8 * Math.floor(earlier / 3)];
    }
    for (const item of this.items.toReversed()) {
      this.#named.set(item.element, item);
      if (item.switch) this.#named.set(`switch:${item.switch}`, item);
      if (item.kind) this.#zones.set(item.zone, item);
      for (const member of item.members ?? []) this.#named.set(controls[member], item);
    }
    this.#placeBanks();
    const spots = [...points.map((point) => point.at), ...lines.flatMap((line) => line.halves.flat())];
    const extreme = (pick) => [0, 1].map((axis) => spots.reduce((most, xy) => pick(most, xy[axis]), spots[0][axis]));
    [this.low, this.high] = [extreme(Math.min), extreme(Math.max)];
    const lengths = lines.map(({ halves: [[a], [b]] }) => 2 * Math.hypot(a[0] - b[0], a[1] - b[1]));
    const sorted = lengths.filter(Boolean).sort((a, b) => a - b);
    this.pitch = kind === "map" ? (sorted[sorted.length >> 1] ?? 1e5) : 1;
  }

  /** Regulators stand on their branch if there is room. The rest stand above their bus or zone. */
  #placeBanks() {
    const banksAt = new Map();
    for (const bank of this.banks) {
      const line = this.#named.get(bank.branch);
      bank.at = (line?.switch === null ? line : this.points[bank.point]).at;
      if (line?.switch === null) continue;
      const earlier = banksAt.get(bank.point) ?? 0;
      banksAt.set(bank.point, earlier + 1);
      bank.nudge = [-15 - 17 * (earlier % 3), -13 - 17 * Math.floor(earlier / 3)];
    }
  }

  /** The element, or else the zone that it is in. */
  locate(element, zone) {
    return this.#named.get(element) ?? this.#zones.get(zone);
  }

  names() {
    return [...this.#named.keys()].reverse();
  }
}

export class View {
  constructor(sheet) {
    this.sheet = sheet;
    this.fit();
  }

  fit() {
    this.zoom = 1;
    this.centre = [0, 1].map((axis) => (this.sheet.low[axis] + this.sheet.high[axis]) / 2);
  }

  resize(width, height) {
    const { low, high, kind, pitch } = this.sheet;
    const [across, down] = [width, height].map((room, axis) => {
      const most = kind === "map" ? Infinity : MOST_PITCH;
      return Math.min(Math.max(room - 2 * MARGIN, 1) / (high[axis] - low[axis] || pitch), most);
    });
    const stretch = kind === "map" ? 1 : MOST_STRETCH;
    this.scaleX = Math.min(across, down * stretch) * this.zoom;
    this.scaleY = Math.min(down, across * stretch) * this.zoom;
    Object.assign(this, { width, height });
  }

  toScreen([x, y]) {
    return [(x - this.centre[0]) * this.scaleX + this.width / 2, (y - this.centre[1]) * this.scaleY + this.height / 2];
  }

  spotOf(item) {
    const [x, y] = this.toScreen(item.at);
    if (!item.nudge) return [x, y];
    return [x + item.nudge[0], y + item.nudge[1] - (this.sheet.pitch * this.scaleY < 34 ? 3 : 0)];
  }

  shows([x, y], margin = -20) {
    return x > margin && y > margin && x < this.width - margin && y < this.height - margin;
  }

  pan(right, down) {
    const { low, high } = this.sheet;
    const moved = [this.centre[0] - right / this.scaleX, this.centre[1] - down / this.scaleY];
    this.centre = moved.map((value, axis) => Math.min(Math.max(value, low[axis]), high[axis]));
  }

  /** What is at the given place on the screen stays there. */
  magnify(factor, [x, y] = [this.width / 2, this.height / 2]) {
    const before = this.zoom;
    this.zoom = Math.min(Math.max(before * factor, 1), 2000);
    this.resize(this.width, this.height);
    const growth = 1 - this.zoom / before;
    this.pan((x - this.width / 2) * growth, (y - this.height / 2) * growth);
    if (this.zoom === 1) this.fit();
  }

  /** The thing under the pointer. A symbol goes before the line that it is on. */
  itemAt([x, y]) {
    let [best, least] = [null, 10];
    const weigh = (item, distance) => distance < least && ([best, least] = [item, distance]);
    for (const item of this.sheet.items) {
      const [u, v] = this.spotOf(item);
      weigh(item, Math.hypot(u - x, v - y) - (item.nudge ? 0 : 5));
      const path = item.halves?.flat().map((xy) => this.toScreen(xy)) ?? [];
      path.slice(1).forEach(([toX, toY], at) => {
        const [fromX, fromY] = path[at];
        const [dx, dy] = [toX - fromX, toY - fromY];
        const along = Math.min(Math.max(((x - fromX) * dx + (y - fromY) * dy) / (dx * dx + dy * dy || 1), 0), 1);
        weigh(item, Math.hypot(fromX + along * dx - x, fromY + along * dy - y));
      });
    }
    return best;
  }

  /** The next thing in a direction, for the arrow keys. */
  itemBeyond(from, [right, down]) {
    const [x, y] = this.spotOf(from);
    let [best, least] = [from, Infinity];
    for (const item of this.sheet.items) {
      const [u, v] = this.spotOf(item);
      const [ahead, aside] = [(u - x) * right + (v - y) * down, Math.abs((u - x) * down + (v - y) * right)];
      if (ahead > 0.01 && ahead + 4 * aside < least) [best, least] = [item, ahead + 4 * aside];
    }
    return best;
  }
}
