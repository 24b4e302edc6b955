// Connect the controls to the plot and the panels.

const TOOLS = ["lasso", "zoom", "pan"];

function fillControls(data) {
  const fill = (id, names, chosen) => {
    names.forEach((name, i) => byId(id).append(new Option(name, i)));
    byId(id).value = chosen;
  };
  const names = (fields) => fields.map((field) => field.name);
  const describe = ({ label, size, embedded }) =>
    `${label || "(empty)"} (${withCommas(size)}${embedded ? "" : ", not embedded"})`;
  const largest = data.groups.reduce((best, group, i) => (group.embedded > data.groups[best].embedded ? i : best), 0);
  fill("group", data.groups.map(describe), largest);
  fill("x", names(data.axes), 0);
  fill("y", names(data.axes), 1);
  const telling = data.motion?.states ? "state" : data.motion?.movies.length ? "position_1" : "outlier_score";
  fill("colour", names(data.fields), Math.max(names(data.fields).indexOf(telling), data.axes.length - 1));
  byId("group-control").hidden = !data.grouped;
}

async function start() {
  const data = await loadData();
  const selection = new ParticleSelection(data);
  const scatter = new Scatter(data, selection);
  const particle = new ParticlePanel(data, scatter);
  const view = {};
  let wantedTool = "lasso";
  const armed = () => scatter.node.classList.contains("armed"); // a finger uses the tool

  function redraw() {
    const possible = selection.possible(view);
    view.tool = wantedTool === "lasso" && !possible ? "zoom" : wantedTool;
    for (const tool of TOOLS) byId(tool).setAttribute("aria-pressed", tool === view.tool && (armed() || !TOUCH_FIRST));
    byId("lasso").disabled = !possible;
    particle.hideRings();
    selection.show(view);
    const drawing = scatter.draw(view);
    showNotes(data, view, scatter, particle.picturesSampled);
    return drawing;
  }

  function changeColour() {
    view.colour = Number(byId("colour").value);
    const field = data.fields[view.colour];
    view.colouring = colouring(field, view.rows);
    byId("legend").replaceChildren(element("b", `Colour: ${field.name}`), ...view.colouring.legend);
    return redraw();
  }

  function changeAxes() {
    [view.x, view.y] = [Number(byId("x").value), Number(byId("y").value)];
    view.rows = rowsInPlot(data, view);
    view.others = othersInPlot(data, view);
    view.pictured = view.rows.filter((row) => data.tiles[row] >= 0);
    view.ranges = scatter.fullRanges(view);
    return changeColour();
  }

  function changeGroup() {
    view.group = data.groups[byId("group").value];
    particle.clear();
    showStrips(data, view.group);
    return Promise.all([showSpectrum(view.group), changeAxes()]);
  }

  showRun(data);
  showClasses(data, selection, redraw);
  showMask(data);
  fillControls(data);
  await Promise.all([showMotion(data, scatter.renderer !== SVG_RENDERER), changeGroup()]);

  byId("group").onchange = changeGroup;
  byId("x").onchange = byId("y").onchange = byId("reset").onclick = changeAxes;
  byId("colour").onchange = changeColour;
  byId("download").onclick = () => selection.download();
  byId("clear").onclick = () => {
    selection.clear();
    redraw();
  };
  byId("undo").onclick = () => {
    selection.undo();
    redraw();
  };
  for (const tool of TOOLS) {
    byId(tool).onclick = () => {
      scatter.node.classList.toggle("armed", !(armed() && view.tool === tool));
      wantedTool = tool;
      redraw();
    };
  }

  const redrawSoon = onceAFrame(redraw);
  followGestures(scatter.node, {
    tap(event) {
      if (particle.point(view, event) && event.pointerType !== "mouse") byId("picture-note").scrollIntoView({ block: "nearest" });
    },
    pinch(...change) {
      if (armed()) return;
      view.ranges = scatter.pinched(view, ...change);
      redrawSoon();
    },
  });

  // Redrawing is put off until plotly has finished with its own event.
  let adding = false;
  scatter.node.addEventListener("pointerdown", (event) => (adding = event.shiftKey || byId("adding").checked), true);
  scatter.node.addEventListener("pointermove", (event) => event.buttons || particle.point(view, event));
  scatter.node.on("plotly_selected", (event) => {
    if (!event?.lassoPoints) return;
    const loses = !adding && selection.flags(view.group);
    if (!(loses && scatter.isSlip(view, event.lassoPoints))) selection.lasso(view, event.lassoPoints, adding);
    setTimeout(redraw);
  });
  scatter.node.on("plotly_deselect", () => setTimeout(redraw)); // a stray double click loses nothing
  scatter.node.on("plotly_relayout", (change) => {
    particle.hideRings();
    if (!Object.keys(change).some((key) => key.includes("axis.range"))) return;
    view.ranges = scatter.currentRanges();
    setTimeout(redraw);
  });
  scatter.node.on("plotly_webglcontextlost", () => {
    scatter.renderer = SVG_RENDERER;
    setTimeout(redraw);
  });
  document.body.dataset.state = "ready";
}

start().catch((error) => {
  document.body.dataset.state = "failed";
  byId("summary").textContent = `This browser cannot show the report (${error.message}). Try a newer one.`;
  throw error;
});
