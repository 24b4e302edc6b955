// The card of displacement fields. Its movie is the straightened map's surface, moved in the browser.

const BEND_MS = 90;

// Each vertex's move for one SD of a field, as [x, y, z].
async function vertexMoves({ x, y, z }, moves, field) {
  const [values, cells] = [await gridValues(moves), moves.size ** 3];
  return Promise.all(
    [0, 1, 2].map(async (axis) => {
      const read = await gridReader({ ...moves, values: values.subarray((3 * field + axis) * cells) }, false);
      return x.map((_, v) => moves.step * read(x[v], y[v], z[v]));
    }),
  );
}

async function bentMesh(mesh, known, { moves, field, sds }) {
  const each = await ((known.moves ??= [])[field] ??= vertexMoves(mesh, moves, field));
  const [x, y, z] = [mesh.x, mesh.y, mesh.z].map((places, axis) => places.map((place, v) => place + sds * each[axis][v]));
  return { x, y, z };
}

class BendCard {
  // `show` turns the viewer to this card's map, and `redraw` draws it again.
  constructor({ bending, facts }, show, redraw) {
    Object.assign(this, { bending, facts, redraw, direction: 1, field: byId("field"), slider: byId("bend-by") });
    byId("bending").hidden = !bending;
    if (!bending) return;
    this.field.append(...facts.flex.rms_angstrom.map((rms, k) => new Option(`Field ${k + 1}: ${rms.toFixed(1)} ${facts.unit}`, k)));
    this.slider.oninput = show;
    this.field.onchange = () => {
      show();
      this.play(true);
    };
    byId("play-bend").onclick = () => {
      const playing = !this.timer;
      if (playing && !byId("paint").dataset.chosen) byId("paint").value = "rmsf";
      show();
      this.play(playing);
      byId("map-view").scrollIntoView({ block: "nearest" });
    };
    byId("paint").addEventListener("change", ({ target }) => (target.dataset.chosen = "yes"));
  }

  play(playing) {
    clearInterval(this.timer);
    this.timer = playing ? setInterval(() => this.advance(), BEND_MS) : null;
    byId("play-bend").textContent = playing ? "Pause the model" : "Play the model";
  }

  advance() {
    if (byId("motion").ariaBusy === "true" || byId("motion").getBoundingClientRect().bottom < 0) return;
    if (this.direction * this.slider.value >= Number(this.slider.max)) this.direction *= -1;
    this.slider.stepUp(this.direction);
    this.redraw();
  }

  view() {
    const [field, resolution] = [Number(this.field.value), resolutionOf(this.facts, "straightened", " (not validated)")];
    return {
      series: this.bending.series,
      frame: 0,
      bend: { moves: this.bending.moves, field, sds: Number(this.slider.value) },
      title: `A model of field ${field + 1}, on the straightened map${resolution ? ` at ${resolution}` : ""}`,
      note: "It is made by bending one sharp map, flex/straightened.mrc. The maps along a motion are the evidence.",
    };
  }
}
