// From where the 3D view is seen. It always looks at the middle, so nothing can throw the map out of sight.

const EYE_DISTANCE = 1.1; // in sides of the scene; the molecule then fills most of the view
const [NEAREST, FARTHEST] = [0.55, 3];
const KEY_TURN_RAD = Math.PI / 12;
const ZOOM_STEP = 0.8;

const dot = (a, b) => a.reduce((sum, part, k) => sum + part * b[k], 0);
const cross = (a, b) => [0, 1, 2].map((k) => a[(k + 1) % 3] * b[(k + 2) % 3] - a[(k + 2) % 3] * b[(k + 1) % 3]);
const normalised = (a) => a.map((part) => part / Math.hypot(...a));
const turnedTowards = (a, b, angle) => a.map((part, k) => part * Math.cos(angle) + b[k] * Math.sin(angle));

class Camera {
  // It follows the mouse, fingers and keys on `node`, and calls `onChange` after each.
  constructor(motion, node, onChange) {
    Object.assign(this, { motion, onChange });
    this.face();
    followGestures(node, {
      drag: (_, step) => this.turn(...step.map((px) => (Math.PI * px) / Math.max(node.clientHeight, 300))),
      pinch: (growth) => this.zoom(1 / growth),
    });
    node.addEventListener("wheel", (event) => {
      event.preventDefault();
      this.zoom(ZOOM_STEP ** -Math.min(Math.max(event.deltaY / (event.deltaMode ? 6 : 200), -1), 1));
    }, { passive: false });
    const keys = {
      ArrowLeft: () => this.turn(-KEY_TURN_RAD, 0),
      ArrowRight: () => this.turn(KEY_TURN_RAD, 0),
      ArrowUp: () => this.turn(0, -KEY_TURN_RAD),
      ArrowDown: () => this.turn(0, KEY_TURN_RAD),
      "+": () => this.zoom(ZOOM_STEP),
      "=": () => this.zoom(ZOOM_STEP),
      "-": () => this.zoom(1 / ZOOM_STEP),
      Home: () => this.reset(),
    };
    node.addEventListener("keydown", (event) => {
      if (!keys[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      keys[event.key]();
    });
  }

  // Facing the place that varies most, and nearly along the axis of a turn, from where it shows best.
  face() {
    const { facing, facts } = this.motion;
    const axis = facts.bodies.find((body) => body.axis)?.axis ?? [0, 0, 0];
    const side = dot(axis, facing) < 0 ? -1 : 1;
    this.eye = normalised(facing.map((part, k) => part + 2.5 * side * axis[k]));
    const upright = Math.abs(this.eye[2]) > Math.abs(this.eye[1]) ? [0, 1, 0] : [0, 0, 1];
    this.up = normalised(cross(this.eye, cross(upright, this.eye)));
    this.distance = EYE_DISTANCE;
  }

  reset() {
    this.face();
    this.onChange();
  }

  // The map's near side goes this far to the right and down, in radians.
  turn(right, down) {
    const eye = turnedTowards(this.eye, cross(this.up, this.eye), -right);
    this.eye = normalised(turnedTowards(eye, this.up, down));
    this.up = normalised(cross(this.eye, cross(turnedTowards(this.up, eye, -down), this.eye)));
    this.onChange();
  }

  zoom(factor) {
    this.distance = Math.min(Math.max(this.distance * factor, NEAREST), FARTHEST);
    this.onChange();
  }

  forPlotly() {
    const named = ([x, y, z]) => ({ x, y, z });
    return { eye: named(this.eye.map((part) => part * this.distance)), up: named(this.up), center: named([0, 0, 0]) };
  }
}
