// A state and a stretch of each position, as a count and as the commands that take those particles.

class Choice {
  constructor(motion, onChange) {
    Object.assign(this, { tally: motion.tally, closed: motion.facts.closed, fewest: motion.fewestForMap });
    this.states = Object.assign(element("select", new Option("Any", "")), { id: "choice-state", onchange: onChange });
    this.states.append(...motion.facts.states.map(({ state }) => new Option(state)));
    if (motion.states) byId("stretches").append(element("label", "State", this.states));
    this.boxes = this.tally.axes.map(({ steps }, k) =>
      ["from", "to"].map((end) => {
        const box = Object.assign(element("input"), { type: "number", step: 1 / steps, id: `${end}-${k + 1}` });
        box.onchange = () => {
          if (box.value !== "") box.value = this.snapped(k, Number(box.value));
          onChange();
        };
        const title = end === "to" ? "to" : `Position${this.closed.length > 1 ? ` ${k + 1}` : ""} from`;
        byId("stretches").append(element("label", title, box));
        return box;
      }),
    );
    const ways = [motion.states && "choose a state", motion.landscape && (TOUCH_FIRST ? "give a stretch" : "drag across the plot")].filter(Boolean);
    this.advice = `To select particles, ${ways.join(", or ")}.`;
    byId("choice").hidden = !ways.length;
  }

  get state() {
    return Number(this.states.value) || null;
  }

  set state(number) {
    this.states.value = number ?? "";
  }

  // The nearest place at which the tally can end a stretch.
  snapped(k, place) {
    const { steps, first } = this.tally.axes[k];
    const [least, most] = this.closed[k] ? [0, steps] : [first + 1, -first - 1];
    return Math.min(Math.max(Math.round(place * steps), least), most) / steps;
  }

  setStretch(k, ends) {
    ends.forEach((end, i) => (this.boxes[k][i].value = this.snapped(k, end)));
  }

  clear() {
    this.state = null;
    for (const box of this.boxes.flat()) box.value = "";
  }

  // For each position [from, to], or null. Round a circle, `from` may be the greater.
  stretches() {
    return this.boxes.map(([from, to], k) => {
      if (from.value === "" && to.value === "") return null;
      const ends = [from.value === "" ? -Infinity : Number(from.value), to.value === "" ? Infinity : Number(to.value)];
      return this.closed[k] ? ends : ends.sort((a, b) => a - b);
    });
  }

  count() {
    const { counts, states, axes } = this.tally;
    const [state, stretches] = [this.state, this.stretches()];
    const within = (cell) => (stretch, k) => {
      if (!stretch) return true;
      const [[from, to], place] = [stretch, (axes[k].first + axes[k].cells[cell] + 0.5) / axes[k].steps];
      return from <= to ? from <= place && place < to : from <= place || place < to;
    };
    const chosen = (cell) => (state ?? states[cell]) === states[cell] && stretches.every(within(cell));
    return counts.reduce((sum, count, cell) => sum + (chosen(cell) ? count : 0), 0);
  }

  condition() {
    const parts = this.stretches().map((stretch, k) => {
      if (!stretch) return null;
      const [[from, to], name] = [stretch, `position_${k + 1}`];
      if (from > to) return `(${name} >= ${from} or ${name} < ${to})`;
      return from === -Infinity ? `${name} < ${to}` : to === Infinity ? `${name} >= ${from}` : `${from} <= ${name} < ${to}`;
    });
    if (this.state === null && !parts.some(Boolean)) return null;
    // Junk has no state, so either test of it leaves junk out.
    return [this.state === null ? "state > 0" : `state == ${this.state}`, ...parts].filter(Boolean).join(" and ");
  }

  // For its files, so that those of one selection never stand in the way of another's.
  name() {
    const bounds = ([from, to]) => [Number.isFinite(from) && `from_${from}`, Number.isFinite(to) && `to_${to}`];
    const stretches = this.stretches().map((stretch, k) => stretch && [`position_${k + 1}`, ...bounds(stretch)]);
    return [this.state && `state_${this.state}`, ...stretches.flat()].filter(Boolean).join("_");
  }

  show() {
    const condition = this.condition();
    const count = condition && this.count();
    const stretched = this.stretches().some(Boolean);
    const what = [this.state !== null && `of state ${this.state}`, stretched && "in this stretch"].filter(Boolean).join(" ");
    byId("choice-count").textContent = condition ? `${counted(count, "particle")} ${what}.` : this.advice;
    byId("choice-commands").hidden = !count;
    byId("choice-clear").disabled = !condition;
    const words = (command, end) => ["aspire-ginv", command, ".", "--where", `"${condition}"`, "-o", this.name() + end];
    offerCommand("select-command", count && words("select", ".star"));
    offerCommand("maps-command", count >= this.fewest && words("maps", "_map"));
    byId("choice-note").textContent = count >= this.fewest
      ? "In the folder of this report, these write the particles, and their sharp map:"
      : `A sharp map needs about ${withCommas(this.fewest)}. In the folder of this report, this writes the particles:`;
  }
}
