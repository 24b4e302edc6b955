// The particles of the lasso and of chosen classes. They are found in the data, not among the drawn points, which may be a sample.

// The even-odd rule, by which plotly fills a lasso.
function insideTest({ x: xs, y: ys }) {
  const [left, right, bottom, top] = [Math.min(...xs), Math.max(...xs), Math.min(...ys), Math.max(...ys)];
  return (x, y) => {
    if (!(x >= left && x <= right && y >= bottom && y <= top)) return false;
    let inside = false;
    for (let i = 0, j = xs.length - 1; i < xs.length; j = i++) {
      if (ys[i] > y !== ys[j] > y && x < xs[i] + ((xs[j] - xs[i]) * (y - ys[i])) / (ys[j] - ys[i])) inside = !inside;
    }
    return inside;
  };
}

class ParticleSelection {
  constructor(data) {
    this.data = data;
    this.byGroup = new Map(); // group code -> { indices, outlines }
    this.classes = new Set();
    this.lassoAxes = data.sampled ? (data.everyone?.axes.length ?? 0) : data.axes.length;
  }

  // Whether the page knows where every particle lies on these axes.
  possible(view) {
    return Math.max(view.x, view.y) < this.lassoAxes;
  }

  remember() {
    this.before = [new Map(this.byGroup), new Set(this.classes)];
  }

  undo() {
    const { before } = this;
    this.remember();
    [this.byGroup, this.classes] = before;
  }

  clear() {
    this.remember();
    this.byGroup.clear();
    this.classes.clear();
  }

  toggleClass(number) {
    this.remember();
    if (!this.classes.delete(number)) this.classes.add(number);
  }

  // One that catches nothing changes nothing.
  lasso(view, polygon, add) {
    const { data } = this;
    const inside = insideTest(polygon);
    const found = new Uint8Array(data.count);
    const { others } = view;
    for (const i of others.rows) found[others.indices[i]] = inside(others.x[i], others.y[i]);
    const [x, y] = [data.axes[view.x].values, data.axes[view.y].values];
    for (const row of view.rows) found[data.indices[row]] = inside(x[row], y[row]);
    if (!found.includes(1)) return;

    this.remember();
    if (!add) this.classes.clear();
    const before = (add && this.byGroup.get(view.group.code)) || { indices: [], outlines: [] };
    for (const index of before.indices) found[index] = 1;
    const indices = [];
    found.forEach((flag, index) => flag && indices.push(index));
    const outlines = [...before.outlines, { x: view.x, y: view.y, polygon }];
    this.byGroup.set(view.group.code, { indices, outlines });
  }

  // (count,) flags by index, or null when no class and nothing in the group is selected.
  flags(group) {
    return this.classes.size || this.byGroup.has(group.code) ? this.allFlags() : null;
  }

  allFlags() {
    const flags = new Uint8Array(this.data.count);
    if (this.classes.size) this.data.classes.codes.forEach((code, index) => (flags[index] = this.classes.has(code)));
    for (const { indices } of this.byGroup.values()) for (const index of indices) flags[index] = 1;
    return flags;
  }

  outlines(view) {
    const all = this.byGroup.get(view.group.code)?.outlines ?? [];
    return all.filter(({ x, y }) => x === view.x && y === view.y).map(({ polygon }) => polygon);
  }

  indices() {
    const indices = [];
    this.allFlags().forEach((flag, index) => flag && indices.push(index));
    return indices;
  }

  // Of its own, or the browser would rename a second file, and the command would read the first.
  name(indices) {
    const hash = indices.reduce((sum, index) => Math.imul(sum ^ index, 16777619), 2166136261); // FNV-1a
    return `selection_${indices.length}_${(hash >>> 12).toString(36)}`;
  }

  download() {
    const indices = this.indices();
    const stack = this.data.stackId ? `, of stack ${this.data.stackId}` : "";
    const header = `# aspire-ginv: ${indices.length} of ${this.data.count} particles, as rows of the input counted from 0${stack}`;
    const link = element("a");
    link.href = URL.createObjectURL(new Blob([`${header}\n${indices.join("\n")}\n`], { type: "text/plain" }));
    link.download = `${this.name(indices)}.txt`;
    link.click();
  }

  show(view) {
    const indices = this.indices();
    const [total, name] = [indices.length, this.name(indices)];
    const here = this.byGroup.get(view.group.code)?.indices.length ?? 0;
    const split = total > here && !this.classes.size ? `: ${withCommas(here)} in this group, ${withCommas(total - here)} in others` : "";
    byId("selection-count").textContent = total ? `${counted(total, "particle")} selected${split}.` : "Nothing selected.";
    byId("selection-note").textContent = this.advice(view);
    byId("download").disabled = byId("clear").disabled = total === 0;
    byId("undo").disabled = !this.before;
    byId("command-note").hidden = !total;
    const output = `${name}.${this.data.stackId ? "star" : "pkl"}`; // point sets have no table
    offerCommand("command", total && ["aspire-ginv", "select", ".", "--indices", `${name}.txt`, "-o", output]);
    [...byId("class-tiles").children].forEach((button, number) => (button.ariaPressed = this.classes.has(number)));
  }

  advice(view) {
    if (this.possible(view)) {
      const groups = this.data.grouped ? " Each group keeps its own selection; the file holds them all." : "";
      return `${TOUCH_FIRST ? "Tap Lasso, and draw round particles." : "Drag around particles with the lasso. Hold Shift to add more."}${groups}`;
    }
    const where = this.lassoAxes ? `only up to ${this.data.axes[this.lassoAxes - 1].name}` : "on no pair of axes";
    return `The lasso is off here, because it would miss particles: this file has room to place all of them ${where}. ` +
      "Use aspire-ginv select --where instead.";
  }
}
