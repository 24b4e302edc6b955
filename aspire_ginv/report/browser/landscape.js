// The landscape: how the particles are spread along one motion, with its band, or over two.

const MARK_COLOUR = "#d6336c";
const [NAME_PX, NUMBER_PX] = [[58, 20], [22, 20]]; // the room for "State 12", and for "12"

const motionName = (motion, k) => (motion.facts.closed.length > 1 ? `motion ${k + 1}` : "the motion");

class Landscape {
  constructor(motion) {
    Object.assign(this, { motion, node: byId("landscape") }, motion.landscape);
    this.flat = this.axes.length === 1;
    this.node.classList.toggle("surface", !this.flat);
    byId("landscape-title").textContent = `How the particles are spread ${this.flat ? "along the motion" : "over the motions"}`;
  }

  // `mark` is the place of the map that is shown, and `stretches` the selected [from, to] on each axis.
  draw(mark, stretches, shownState) {
    const energy = byId("height").value === "energy";
    const [across, up] = this.axes.map((values, k) =>
      plotAxis(`Position along ${motionName(this.motion, k)}${this.motion.facts.closed[k] ? " (1 is a full circle)" : ""}`, {
        range: [values[0], values.at(-1)],
        fixedrange: true,
      }),
    );
    const turns = this.turnAxes([across, up]);
    const margin = { l: 52, r: this.flat ? 10 : 70, t: turns.xaxis2 ? 44 : 10, b: 42 };
    const labels = this.labels(margin, shownState);
    byId("landscape-note").textContent = this.note(energy, labels.length);
    const layout = {
      font: PLOT_FONT,
      margin,
      xaxis: across,
      yaxis: up ?? this.heightAxis(energy),
      ...turns,
      dragmode: "select",
      selectdirection: this.flat ? "h" : "d",
      selections: [],
      showlegend: false,
      hovermode: this.flat ? "x" : "closest",
      shapes: [...this.shading(stretches), ...this.marking(mark)],
      annotations: labels,
    };
    // An axis is drawn only if a trace lies on it.
    const carriers = Object.keys(turns).map((name) => ({ type: "scatter", x: [null], y: [null], [name.slice(0, -1)]: `${name[0]}2` }));
    const traces = this.flat ? this.profile(energy) : this.surface(energy, Boolean(turns.yaxis2));
    return Plotly.react(this.node, [...traces, ...carriers], layout, PLOT_CONFIG);
  }

  span(k) {
    return this.axes[k].at(-1) - this.axes[k][0];
  }

  // The state that is shown, and then the largest, as far as their labels have room.
  labels(margin, shownState) {
    const sides = [this.node.clientWidth - margin.l - 2 * margin.r, this.node.clientHeight - margin.t - margin.b];
    const labels = this.places.map((place, i) => ({ place, state: i + 1 }));
    labels.sort((a, b) => (b.state === shownState) - (a.state === shownState));
    const fitting = (size) => {
      const overlap = (a, b) => a.place.every((at, k) => (Math.abs(at - b.place[k]) / this.span(k)) * sides[k] < size[k]);
      return labels.reduce((kept, label) => (kept.some((other) => overlap(label, other)) ? kept : [...kept, label]), []);
    };
    const inFull = fitting(NAME_PX).length === labels.length;
    return fitting(inFull ? NAME_PX : NUMBER_PX).map(({ place, state }) => ({
      text: inFull ? `State ${state}` : String(state),
      showarrow: false,
      font: state === shownState ? { color: MARK_COLOUR } : {},
      x: place[0],
      ...(this.flat ? { yref: "paper", y: 1, yanchor: "top" } : { y: place[1], bgcolor: "#ffffffc0" }),
    }));
  }

  profile(energy) {
    // F = −ln(share) + a constant, so the band's ends are the share's.
    const height = (shares) =>
      shares.map((share, i) => {
        if (!energy) return 100 * share;
        return this.free_energy_kt[i] === null ? null : this.free_energy_kt[i] - Math.log(share / this.share[i]);
      });
    const [x, low, high] = [this.axes[0], height(this.share_low), height(this.share_high)];
    // Each unbroken run of the band is one outline.
    const runs = [[]];
    x.forEach((_, i) => (Number.isFinite(low[i]) && Number.isFinite(high[i]) ? runs.at(-1).push(i) : runs.push([])));
    const outline = (out, back) => runs.flatMap((run) => [...run.map((i) => out[i]), ...run.map((i) => back[i]).reverse(), null]);
    return [
      { type: "scatter", mode: "none", x: outline(x, x), y: outline(low, high), fill: "toself", fillcolor: "#1f63b540", hoverinfo: "skip" },
      // Plotly lets a stretch be dragged out only over markers.
      { type: "scatter", mode: "lines+markers", x, y: height(this.share), line: { color: "#1f63b5" }, marker: { size: 1 }, hoverinfo: "none" },
    ];
  }

  surface(energy, besideAxis) {
    const [x, y] = this.axes;
    const ends = this.share.map((row, j) => row.map((_, i) => [this.share, this.share_low, this.share_high].map((grid) => 100 * grid[j][i])));
    const pastAxis = 1 + 60 / Math.max(this.node.clientWidth - 200, 100); // 60 px, in widths of the plot
    const cells = {
      type: "heatmap",
      ...{ x, y, customdata: ends },
      z: energy ? this.free_energy_kt : ends.map((row) => row.map(([share]) => share)),
      colorscale: energy ? "Viridis" : evenScale(["#ffffff", "#a9c8ec", "#1f63b5", "#0b2c57"]),
      colorbar: { thickness: 10, outlinewidth: 0, x: besideAxis ? pastAxis : 1.02, title: { text: energy ? "kT" : "% in a cell", side: "right" } },
      hoverongaps: false,
      hovertemplate: "%{customdata[0]:.2f}% (%{customdata[1]:.2f}–%{customdata[2]:.2f}%)<extra></extra>",
    };
    return [cells, { type: "scatter", mode: "markers", x: [x[0]], y: [y[0]], marker: { opacity: 0 }, hoverinfo: "skip" }];
  }

  heightAxis(energy) {
    if (energy) return plotAxis("Free energy (kT)", { fixedrange: true });
    // A band may soar in an empty tail.
    const top = Math.min(Math.max(...this.share_high), 2 * Math.max(...this.share));
    return plotAxis("% of particles in a step", { fixedrange: true, range: [0, (this.places.length ? 118 : 105) * top] });
  }

  // The same axes in degrees, where one body's turn is the motion.
  turnAxes(axes) {
    const found = {};
    this.axes.forEach((_, k) => {
      if (!this.motion.degrees?.[k]) return;
      const [[body, slope], letter] = [this.motion.degrees[k], "xy"[k]];
      const range = axes[k].range.map((end) => end * slope);
      const placing = { overlaying: letter, side: k ? "right" : "top", showgrid: false, fixedrange: true };
      found[`${letter}axis2`] = plotAxis(`Turn of body ${body}`, { range, tickmode: "auto", ticksuffix: "°", ...placing });
    });
    return found;
  }

  marking(mark) {
    if (!mark) return [];
    const line = { color: MARK_COLOUR, width: 2 };
    const [x, y] = mark;
    return [
      x !== null && { type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line },
      y !== null && !this.flat && { type: "line", y0: y, y1: y, xref: "paper", x0: 0, x1: 1, line },
    ].filter(Boolean);
  }

  shading(stretches) {
    if (!stretches.some(Boolean)) return [];
    const [across, up] = this.axes.map((values, k) => {
      const [from, to] = stretches[k] ?? [-Infinity, Infinity];
      const pieces = from <= to ? [[from, to]] : [[from, 1], [0, to]];
      return pieces.map((ends) => ends.map((end) => Math.min(Math.max(end, values[0]), values.at(-1))));
    });
    const style = { type: "rect", fillcolor: "#f59a3c40", line: { color: "#f59a3c", width: 1 } };
    return across.flatMap(([x0, x1]) => (up ?? [[0, 1]]).map(([y0, y1]) => ({ ...style, x0, x1, y0, y1, yref: up ? "y" : "paper" })));
  }

  note(energy, labelled) {
    const { closed } = this.motion.facts;
    return [
      this.flat ? "The band is a 95% interval." : !TOUCH_FIRST && "Point at a cell for its 95% interval.",
      energy && "Low is common. It is left blank where too few particles bear it.",
      closed.includes(false) && "Position 0 is the average, and 1 is a standard deviation from it.",
      labelled < this.places.length && `There is room for the numbers of ${labelled} of the ${this.places.length} states.`,
      TOUCH_FIRST ? "Tap or slide sideways to see the map there." : "Click to see the map there, or drag to select particles.",
    ].filter(Boolean).join(" ");
  }

  // The position under the pointer on each axis, or null outside the plot.
  placeOf(event) {
    const box = this.node.querySelector(".nsewdrag").getBoundingClientRect();
    const shares = [(event.clientX - box.left) / box.width, (box.bottom - event.clientY) / box.height];
    if (shares.some((share) => share < 0 || share > 1)) return null;
    return this.axes.map((values, k) => values[0] + shares[k] * this.span(k));
  }
}
