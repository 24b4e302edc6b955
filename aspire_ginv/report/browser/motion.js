// The sections of a --motion report: the verdict, the movies, the variance, and the poses that were found.

const FRAME_MS = 140;
const STRONGLY_FOLLOWS = 0.5;
const INSIDE_VIEWS = {
  slices: "Central slices",
  projections: "Projections",
  changes: "Change from the mean, projected: red gains, blue loses",
};

// Three views of a map's surface, above the same views of its inside.
class MapPanel {
  constructor(title, sheets, count = 1) {
    Object.assign(this, { sheets, count, frame: 0 });
    [this.surface, this.inside] = [styled("canvas", "surface"), styled("canvas", "inside")];
    this.caption = element("figcaption");
    const sides = styled("div", "sides", ...["from +z", "from −y", "from +x"].map((side) => element("span", side)));
    this.node = styled("figure", "map", element("h3", title), sides, this.surface, this.inside, this.caption);
  }

  paint() {
    const kind = byId("inside").value in this.sheets ? byId("inside").value : "projections";
    this.caption.textContent = INSIDE_VIEWS[kind];
    paintTile(this.surface, this.sheets.surface, this.frame, 3);
    paintTile(this.inside, this.sheets[kind], this.frame, 3);
  }
}

class MoviePanel extends MapPanel {
  constructor(movie, onDrag) {
    super(`Along phi_${movie.coordinate}`, movie, movie.values.length);
    const { counts } = movie.density;
    const bars = counts.map((count) => {
      const bar = element("i");
      bar.style.height = `${(100 * count) / Math.max(...counts)}%`;
      return bar;
    });
    this.mark = element("b");
    this.place = styled("p", "note");
    this.slider = Object.assign(element("input"), { type: "range", min: 0, max: this.count - 1, value: 0 });
    this.slider.ariaLabel = `Frame along phi_${movie.coordinate}`;
    this.slider.oninput = () => {
      onDrag();
      this.frame = Number(this.slider.value);
      this.paint();
    };
    this.step = 1;
    this.node.classList.add("movie");
    this.node.append(styled("div", "density", ...bars, this.mark), this.slider, this.place);
  }

  advance() {
    if (this.count < 2) return;
    if (!(this.frame + this.step in this.sheets.values)) this.step *= -1;
    this.frame += this.step;
    this.paint();
  }

  paint() {
    super.paint();
    const { values, coordinate, density: { low, high } } = this.sheets;
    const value = values[this.frame];
    this.slider.value = this.frame;
    this.mark.style.left = `${(100 * (value - low)) / (high - low)}%`;
    this.place.textContent = `Frame ${this.frame + 1} of ${this.count}, at phi_${coordinate} = ${formatNumber(value, 2)}. ` +
      `The bars count particles from ${formatNumber(low, 2)} to ${formatNumber(high, 2)}.`;
  }
}

function showMotion({ motion }) {
  for (const id of ["verdict", "motion"]) byId(id).hidden = !motion;
  byId("poses").hidden = !motion?.search;
  if (!motion) return;
  const { components } = motion;
  byId("verdict").classList.toggle("still", !components);
  byId("verdict-title").textContent = components
    ? `${counted(components, "mode")} of motion ${components === 1 ? "stands" : "stand"} above the noise`
    : "Nothing moves above the noise";
  byId("verdict-text").textContent = motion.verdict;
  byId("average-caption").textContent = "The model at its pose";
  showMaps(motion);
  showFollows(motion.follows);
  if (motion.search) return showPoseSearch(motion.search);
}

function showMaps(motion) {
  let timer = null;
  function play(playing) {
    clearInterval(timer);
    timer = playing ? setInterval(() => movies.forEach((movie) => movie.advance()), FRAME_MS) : null;
    byId("play").textContent = playing ? "Pause" : "Play";
  }
  const movies = motion.movies.map((movie) => new MoviePanel(movie, () => play(false)));
  const panels = [
    ...movies,
    motion.variance && new MapPanel("Where the map varies: grey least, red most", motion.variance),
    motion.mean && new MapPanel("The mean map", motion.mean),
  ].filter(Boolean);
  byId("maps").replaceChildren(...panels.map((panel) => panel.node));
  byId("maps-note").textContent = [
    motion.components ? "" : "No frames are shown, because sorting particles by noise makes a convincing movie too.",
    "Surfaces are zoomed to the molecule.",
    motion.boxAngstrom ? `Slices and projections are ${motion.boxAngstrom} Å across.` : "",
  ].join(" ").trim();
  byId("play").hidden = byId("inside-changes").hidden = !movies.length;
  byId("play").onclick = () => play(timer === null);
  byId("inside").onchange = () => panels.forEach((panel) => panel.paint());
  byId("inside").onchange();
  play(movies.length > 0 && !matchMedia("(prefers-reduced-motion: reduce)").matches);
}

function showFollows(follows) {
  byId("follows-part").hidden = !follows.length;
  if (!follows.length) return;
  const cell = (value) => styled("td", value >= STRONGLY_FOLLOWS ? "high" : "", value?.toFixed(2) ?? "no value");
  byId("follows").replaceChildren(
    element("tr", element("th"), ...follows[0][1].map((_, k) => element("th", `phi_${k + 1}`))),
    ...follows.map(([name, values]) => element("tr", element("th", name), ...values.map(cell))),
  );
}

function showPoseSearch(search) {
  byId("resolution").textContent = search.resolution;
  const pairs = Array.from({ length: search.count }, (_, position) => {
    const canvases = [search.averages, search.projections].map((sheet) => {
      const canvas = styled("canvas", "tile");
      paintTile(canvas, sheet, position);
      return canvas;
    });
    return element("figure", ...canvases);
  });
  byId("pairs").replaceChildren(...pairs);

  const rows = search.coverage.length;
  const cells = {
    type: "heatmap",
    z: search.coverage,
    x0: -180 + 90 / rows,
    dx: 180 / rows,
    y0: -1 + 1 / rows,
    dy: 2 / rows,
    zmin: 0,
    colorscale: "Viridis",
    colorbar: { thickness: 12, outlinewidth: 0 },
    hovertemplate: "%{z} particles<extra></extra>",
  };
  const tilts = [0, 45, 90, 135, 180];
  const layout = {
    font: PLOT_FONT,
    margin: { l: 56, r: 10, t: 8, b: 44 },
    xaxis: plotAxis("rot (°)", { fixedrange: true, dtick: 90 }),
    yaxis: plotAxis("tilt (°)", {
      fixedrange: true,
      tickvals: tilts.map((tilt) => Math.cos((tilt * Math.PI) / 180)),
      ticktext: tilts.map(String),
    }),
  };
  return Plotly.react(byId("coverage"), [cells], layout, PLOT_CONFIG);
}
