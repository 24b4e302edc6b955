// Unpack what payload.py wrote. A "row" is a position in the page's arrays, and an "index" a
// position in the input. They differ when the page holds a sample.

const ARRAY_TYPES = { u1: Uint8Array, u2: Uint16Array, u4: Uint32Array, f4: Float32Array, f8: Float64Array };
const MISSING_CODE = 65535;

function fromBase64(text) {
  const letters = atob(text);
  const bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  return bytes;
}

function inflate(text) {
  return new Response(new Blob([fromBase64(text)]).stream().pipeThrough(new DecompressionStream("deflate")));
}

// The whole numbers of packing.py's pack_steps.
async function unpackSteps(text) {
  const bytes = new Uint8Array(await inflate(text).arrayBuffer());
  const n = bytes.length / 4;
  const values = new Int32Array(n);
  for (let i = 0, value = 0; i < n; i++) {
    const folded = bytes[i] | (bytes[n + i] << 8) | (bytes[2 * n + i] << 16) | (bytes[3 * n + i] << 24);
    values[i] = value += (folded >>> 1) ^ -(folded & 1);
  }
  return values;
}

async function loadData() {
  const data = JSON.parse(byId("data").textContent, (_, value) => {
    const Type = ARRAY_TYPES[value?.kind];
    return Type ? new Type(fromBase64(value.bytes).buffer) : value;
  });
  byId("data").remove();
  for (const column of data.columns) {
    if (column.labels) {
      column.labels = await inflate(column.labels.bytes).json();
      column.codes ??= Uint32Array.from(data.indices, (_, row) => row % column.labels.length);
    }
    if (column.levels) column.values = Float64Array.from(column.codes, (code) => column.levels[code] ?? NaN);
  }
  data.fields = [...data.axes, ...data.columns];
  data.sampled = data.indices.length < data.count;
  const tiles = new Map(Array.from(data.pictured, (index, tile) => [index, tile]));
  data.tiles = Int32Array.from(data.indices, (index) => tiles.get(index) ?? -1);
  return data;
}

// The rows of the chosen group that have a place on the chosen axes.
function rowsInPlot(data, view) {
  const [x, y] = [data.axes[view.x].values, data.axes[view.y].values];
  const rows = [];
  for (let row = 0; row < x.length; row++) {
    if (data.groupCodes[row] === view.group.code && !Number.isNaN(x[row] + y[row])) rows.push(row);
  }
  return rows;
}

// The group's particles outside the sample, if the page knows their places on the chosen axes.
function othersInPlot(data, view) {
  const others = { rows: [], indices: [], x: [], y: [] };
  const [x, y] = [data.everyone?.axes[view.x], data.everyone?.axes[view.y]];
  if (!x || !y) return others;
  const [{ groups }, { code }] = [data.everyone, view.group];
  for (let index = 0, row = 0; index < data.count; index++) {
    if (data.indices[row] === index) {
      row++;
    } else if ((!groups || groups[index] === code) && Math.max(x.codes[index], y.codes[index]) < MISSING_CODE) {
      others.rows.push(others.rows.length);
      others.indices.push(index);
      others.x.push(x.low[code] + x.step[code] * x.codes[index]);
      others.y.push(y.low[code] + y.step[code] * y.codes[index]);
    }
  }
  return others;
}

function fieldText(field, row) {
  if (field.labels) return field.labels[field.codes[row]];
  return field.rounded ? `≈ ${formatNumber(field.values[row], 3)}` : formatNumber(field.values[row]);
}

// Paint one tile of a sheet, `aspect` times as wide as it is high. A slow sheet must not paint over a later request.
async function paintTile(canvas, sheet, position, aspect = 1) {
  const request = (canvas.request = {});
  sheet.image ??= new Promise((resolve) => {
    const image = new Image();
    image.onload = () => resolve(image);
    image.src = `data:image/jpeg;base64,${sheet.bytes}`;
  });
  const image = await sheet.image;
  if (canvas.request !== request) return;
  [canvas.width, canvas.height] = [image.width, image.width / aspect];
  canvas.getContext("2d").drawImage(image, 0, -position * canvas.height);
}
