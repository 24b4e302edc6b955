// The top of a --motion report: which map is shown, as the states, the landscape and the controls decide.

const FRAME_MS = 160;
const PAINT_NOTES = {
  plain: "",
  variation: "Red is where the molecule varies most.",
  resolution: "Colour is the local resolution: blue is the finest.",
  rmsf: "Colour is how far each place moves (root mean square), in the collective motion only.",
  bodies: "Each colour is a part that moves as one, and its line is the axis of its turn.",
};

class Explorer {
  constructor(motion, webgl) {
    this.motion = motion;
    this.viewer = webgl ? new Viewer(motion) : null;
    this.inside = new MapPanel();
    this.landscape = motion.landscape && new Landscape(motion);
    this.choice = new Choice(motion, () => this.update());
    this.buttons = showStates(motion, (state) => this.pickState(state));
    this.sliders = motion.movies.map((movie, k) => this.addSlider(movie, k));
    this.bends = new BendCard(motion, () => this.turnTo("bend"), () => this.update());
    this.still = element("canvas");
    byId("stills").append(threeSides(), this.still);
    if (motion.bodyPicture) {
      const canvas = element("canvas");
      byId("body-stills").append(threeSides(), canvas);
      paintTile(canvas, motion.bodyPicture, 0, 3);
    }
    // What is shown: "motion" with the number of a movie, "state" with a state's, "bodies", "bend" or "mean".
    this.subject = motion.movies.length ? ["motion", 0] : motion.states ? ["state", 1] : ["mean"];
    this.direction = 1;
    this.fillControls();
  }

  addSlider({ values }, k) {
    const slider = Object.assign(element("input"), { type: "range", min: 0, max: values.length - 1, id: `along-${k + 1}` });
    slider.value = Math.floor(values.length / 2);
    slider.oninput = () => this.turnTo("motion", k);
    byId("sliders").append(element("label", `Move along ${motionName(this.motion, k)}`, slider));
    return slider;
  }

  fillControls() {
    const { contours, variance, regions, combined, sharpStates, facts } = this.motion;
    Object.assign(byId("contour"), { max: contours.length - 1, value: contours.indexOf(1) });
    const paints = [regions && ["Moving parts", "bodies"], variance && ["Where it varies", "variation"], ["Plain", "plain"]];
    if (this.motion.bending) paints.push(["How far it moves", "rmsf"]);
    if (sharpStates?.local.some(Boolean)) paints.push(["Local resolution", "resolution"]);
    // Only a sharp map has a local resolution, so one is shown.
    byId("paint").addEventListener("change", ({ target }) => {
      if (target.value !== "resolution" || this.view().series.local?.some(Boolean)) return;
      byId("versus").value = "";
      this.turnTo(...(this.motion.states ? ["state", sharpStates.numbers[0]] : ["mean"]));
    });
    byId("paint").append(...paints.filter(Boolean).map((option) => new Option(...option)));
    byId("versus").append(new Option("No other", ""), ...facts.states.map(({ state }) => new Option(`State ${state}`, state)));
    byId("show-bodies").hidden = !combined;
    byId("landscape-card").hidden = !this.landscape;
    byId("play").hidden = !this.sliders.length;
  }

  async start() {
    await this.draw();
    for (const id of ["contour", "backbone", "paint", "versus", "height"]) byId(id).addEventListener(id === "contour" ? "input" : "change", () => this.update());
    byId("nearer").onclick = () => this.viewer.camera.zoom(ZOOM_STEP);
    byId("farther").onclick = () => this.viewer.camera.zoom(1 / ZOOM_STEP);
    byId("reset-map").onclick = () => this.viewer.camera.reset();
    byId("play").onclick = () => this.play(!this.timer);
    byId("show-sharp").onclick = () => this.turnTo("mean");
    byId("show-bodies").onclick = () => {
      byId("paint").value = "bodies";
      this.turnTo("bodies");
    };
    byId("choice-clear").onclick = () => {
      this.choice.clear();
      this.update();
    };
    this.viewer?.node.on("plotly_webglcontextlost", () => {
      this.viewer = null;
      this.update();
    });
    if (this.landscape) this.listenToLandscape();
    this.play(this.sliders.length > 0 && !matchMedia("(prefers-reduced-motion: reduce)").matches);
  }

  listenToLandscape() {
    const { node } = this.landscape;
    const arm = (armed) => (byId("drag-to-select").ariaPressed = node.classList.toggle("armed", armed));
    const visit = (event) => {
      const place = this.landscape.placeOf(event);
      if (place) this.goTo(place);
    };
    byId("drag-to-select").onclick = () => arm(!node.classList.contains("armed"));
    // A redraw in mid-drag would end plotly's selection.
    node.addEventListener("pointerdown", (event) => (event.pointerType !== "touch" || node.classList.contains("armed")) && this.play(false), true);
    followGestures(node, {
      tap: visit,
      drag: (event, [x, y]) => event.pointerType === "touch" && !node.classList.contains("armed") && Math.abs(x) > Math.abs(y) && visit(event),
    });
    node.on("plotly_selected", (event) => {
      if (!event?.range) return;
      const ranges = [event.range.x, event.range.y].slice(0, this.landscape.axes.length);
      const box = node.querySelector(".nsewdrag").getBoundingClientRect();
      const widths = ranges.map(([from, to], k) => Math.abs((to - from) / this.landscape.span(k)) * [box.width, box.height][k]);
      if (Math.min(...widths) > SLIP_PX) ranges.forEach((ends, k) => this.choice.setStretch(k, [Math.min(...ends), Math.max(...ends)]));
      arm(false);
      setTimeout(() => this.goTo(ranges.map(([from, to]) => (from + to) / 2)));
    });
  }

  // Of two motions, the one along which the place lies farther out is shown.
  goTo(place) {
    const { movies, facts } = this.motion;
    const known = place.slice(0, movies.length);
    if (!known.length) return this.update();
    known.forEach((wanted, k) => {
      const gaps = movies[k].values.map((value) => Math.abs(value - wanted)).map((gap) => (facts.closed[k] ? Math.min(gap, 1 - gap) : gap));
      this.sliders[k].value = gaps.indexOf(Math.min(...gaps));
    });
    const distances = known.map((value, k) => (facts.closed[k] ? 1 : Math.abs(value)));
    this.turnTo("motion", distances.indexOf(Math.max(...distances)));
  }

  pickState(state) {
    this.choice.state = state;
    this.turnTo("state", state);
    byId("map-view").scrollIntoView({ block: "nearest" });
  }

  turnTo(...subject) {
    this.play(false);
    this.subject = subject;
    this.update();
  }

  play(playing) {
    this.bends.play(false);
    clearInterval(this.timer);
    this.timer = playing ? setInterval(() => this.advance(), FRAME_MS) : null;
    byId("shown").ariaLive = playing ? "off" : "polite";
    byId("play").textContent = playing ? "Pause" : "Play";
  }

  advance() {
    if (this.drawing || byId("motion").getBoundingClientRect().bottom < 0) return;
    if (this.subject[0] !== "motion") this.subject = ["motion", 0];
    const k = this.subject[1];
    const [frame, count] = [Number(this.sliders[k].value), this.motion.movies[k].values.length];
    if (!this.motion.facts.closed[k] && !(frame + this.direction in this.motion.movies[k].values)) this.direction *= -1;
    this.sliders[k].value = (frame + this.direction + count) % count;
    this.update();
  }

  // One drawing at a time, and one more if anything changed meanwhile.
  update() {
    this.stale = true;
    this.drawing ??= (async () => {
      byId("motion").ariaBusy = true;
      try {
        while (this.stale) {
          this.stale = false;
          await this.draw();
        }
      } finally {
        this.drawing = null;
        byId("motion").ariaBusy = false;
      }
    })();
  }

  view() {
    const { movies, states, sharpStates, combined, mean, facts } = this.motion;
    const [kind, number] = this.subject;
    const rough = "This quick map shows shape, not detail.";
    if (kind === "motion") {
      const [series, frame] = [movies[number], Number(this.sliders[number].value)];
      const place = series.values[frame];
      const title = `The map at position ${place.toFixed(2).replace("-", "−")} along ${motionName(this.motion, number)}`;
      return { series, frame, title, note: "Each step is reconstructed from its own particles.", mark: [0, 1].map((k) => (k === number ? place : null)) };
    }
    if (kind === "bend") return this.bends.view();
    if (kind === "bodies") {
      return { series: combined, frame: 0, title: "Each body aligned by itself, at its average place", note: "The full map is bodies/combined.mrc." };
    }
    const [state, other] = [number ?? 1, Number(byId("versus").value)];
    if (kind === "state" && other && other !== state && this.viewer) {
      const note = `Red is where state ${state} has more density, and blue where state ${other} has.`;
      return { series: states, frame: state - 1, versus: other - 1, title: `State ${state} compared with state ${other}`, note };
    }
    const title = kind === "state" ? `The map of state ${state}` : "The map of all particles";
    const frame = sharpStates?.numbers.indexOf(state) ?? -1;
    if (frame < 0) return { series: kind === "state" ? states : mean, frame: state - 1, title, note: rough };
    const resolution = resolutionOf(facts, `state_${state}`, " (not validated)");
    return { series: sharpStates, frame, title: resolution ? `${title}, at ${resolution}` : title, note: `It is coarsened for this page; the full map is maps/state_${state}.mrc.` };
  }

  async draw() {
    const view = this.view();
    const shownState = this.subject[0] === "state" ? this.subject[1] : null;
    const lacking = byId("paint").value === "resolution" && !view.series.local?.[view.frame];
    const paint = view.versus === undefined && !lacking ? byId("paint").value : "plain";
    byId("shown").textContent = view.title;
    byId("viewer").hidden = byId("viewer-controls").hidden = !this.viewer;
    byId("stills").hidden = Boolean(this.viewer);
    byId("body-stills").hidden = Boolean(this.viewer) || !this.motion.bodyPicture;
    byId("bending").hidden ||= !this.viewer;
    byId("versus-control").hidden = this.subject[0] !== "state";
    byId("show-sharp").hidden = !this.motion.sharpStates || Boolean(this.motion.states) || this.subject[0] === "mean";
    byId("paint-control").hidden = byId("paint").length < 2 || view.versus !== undefined;
    byId("viewer-note").textContent = this.viewer
      ? [TOUCH_FIRST ? "Drag to turn it, and pinch to zoom." : "Drag or use the arrow keys to turn it.", PAINT_NOTES[paint], view.note].filter(Boolean).join(" ")
      : `${view.note} These are still pictures, because this browser has no WebGL.`;
    this.buttons.forEach((button, i) => (button.ariaPressed = shownState === i + 1));
    this.choice.show();
    this.inside.show(view.versus === undefined ? view.title : `The map of state ${view.frame + 1}`, view.series, view.frame);
    if (this.motion.model && byId("backbone").checked) view.backbone = packedBackbone(this.motion.model, this.subject, view.frame);
    await Promise.all([
      this.landscape?.draw(view.mark, this.choice.stretches(), shownState),
      this.viewer ? this.viewer.draw(view, Number(byId("contour").value), paint) : paintTile(this.still, view.series.surface, view.frame, 3),
    ]);
  }
}

function showMotion({ motion }, webgl) {
  for (const id of ["verdict", "motion", "subunits", "conditions", "paper", "checks", "embedding-about"]) byId(id).hidden = !motion;
  byId("poses").hidden = !motion?.search;
  if (!motion) return;
  byId("average-caption").textContent = "The model at its pose";
  byId("motion").classList.toggle("alone", !motion.states && !motion.landscape && motion.facts.bodies.length < 2);
  showFinding(motion);
  showBodies(motion);
  showPaper(motion);
  return Promise.all([new Explorer(motion, webgl).start(), showSubunits(motion), showSequence(motion), showConditions(motion), showChecks(motion)]);
}
