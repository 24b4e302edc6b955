// The panel that describes the particle under the pointer.

const POINTER_REACH_PX = 30;

class ParticlePanel {
  constructor(data, scatter) {
    this.data = data;
    this.scatter = scatter;
    this.rings = ["pointed-ring", "pictured-ring"].map((id) =>
      Object.assign(element("div"), { id, className: "ring", hidden: true }),
    );
    byId("pictures").hidden = !data.thumbnails;
    const embedded = data.groups.reduce((sum, group) => sum + group.embedded, 0);
    this.picturesSampled = Boolean(data.thumbnails) && data.pictured.length < embedded;
    byId("picture-note").classList.toggle("sampled", this.picturesSampled);
  }

  hideRings() {
    for (const ring of this.rings) ring.hidden = true;
  }

  clear() {
    this.hideRings();
    byId("particle-name").textContent = "Particle";
    byId("picture-note").textContent = TOUCH_FIRST ? "Tap a particle in the plot. Pinch to zoom." : "Point at a particle in the plot.";
    fillPairs(byId("particle-values"), []);
    this.paint(null);
  }

  // Returns whether a particle was within reach.
  point(view, event) {
    const { data, scatter } = this;
    const corner = scatter.node.getBoundingClientRect();
    const pointer = [event.clientX - corner.left, event.clientY - corner.top];
    const row = scatter.nearest(view, scatter.drawn, pointer, POINTER_REACH_PX);
    if (row === null) return false;
    const place = scatter.placer(view);
    const pictured = data.tiles[row] >= 0 ? row : scatter.nearest(view, view.pictured, place(row), Infinity);

    byId("particle-name").textContent = `Particle ${data.indices[row]}`;
    byId("picture-note").textContent = this.note(row, pictured);
    const fields = new Set([...[view.x, view.y, view.colour].map((i) => data.fields[i]), ...data.fields]);
    fillPairs(byId("particle-values"), [...fields].map((field) => [field.name, fieldText(field, row)]));
    this.paint(pictured);
    [row, pictured === row ? null : pictured].forEach((ringed, i) => {
      const ring = scatter.node.appendChild(this.rings[i]);
      ring.hidden = ringed === null;
      if (ringed !== null) [ring.style.left, ring.style.top] = place(ringed).map((px) => `${px}px`);
    });
    return true;
  }

  note(row, pictured) {
    if (!this.data.thumbnails) return "";
    if (pictured === null) return "No particle in this part of the plot has pictures.";
    if (pictured === row) return this.picturesSampled ? "These are this particle’s own pictures." : "";
    return `This one has no pictures. Shown is particle ${this.data.indices[pictured]}, the nearest that has (pink ring).`;
  }

  paint(row) {
    for (const [id, sheets] of [["image", "images"], ["average", "averages"]]) {
      const canvas = byId(id);
      if (row === null) {
        canvas.request = null;
        canvas.getContext("2d").clearRect(0, 0, canvas.width, canvas.height);
      } else {
        const [tile, { perSheet }] = [this.data.tiles[row], this.data.thumbnails];
        paintTile(canvas, this.data.thumbnails[sheets][Math.floor(tile / perSheet)], tile % perSheet);
      }
    }
  }
}
