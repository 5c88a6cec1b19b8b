// The map. It is drawn in degrees, with longitudes shortened as they are at its middle.

const BLANK = "#d5d9de";

/** The cell between ascending edges that holds a value, or -1. */
function cellOf(edges, value) {
  if (!(value >= edges[0] && value < edges.at(-1))) return -1;
  let low = 0, high = edges.length - 1;
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    if (edges[middle] <= value) low = middle; else high = middle;
  }
  return low;
}

/** A node, as Leaflet would take a string for HTML. */
const tooltip = (words) => { const span = document.createElement("span"); span.append(words); return span; };
const isKnown = (place) => place[0] !== null && place[1] !== null;

/** Gives the colour of a value, as CSS and as the four bytes of a pixel. */
function painter(scale) {
  const colours = scale.classes ? scale.classes.map((each) => each[2]) : scale.colours;
  const pixels = colours.map((hex) => {
    const bytes = [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16));
    return new Uint32Array(Uint8Array.of(...bytes, 255).buffer)[0];
  });
  const codes = new Map(scale.classes?.map((each, index) => [each[0], index]));
  const [low, high] = scale.limits ?? [];
  const shade = scale.classes
    ? (value) => codes.get(value)
    : (value) => Math.min(Math.max(Math.floor((value - low) / (high - low) * colours.length), 0), colours.length - 1);
  return { css: (value) => colours[shade(value)] ?? BLANK, pixel: (value) => pixels[shade(value)] ?? 0 };
}

export class ProductMap {
  /** `choose` is called with a place as the server takes it. */
  constructor(element, product, choose) {
    this.product = product;
    const { rows, columns, points, stations } = product;
    const places = rows ? [[rows[0], columns[0]], [rows.at(-1), columns.at(-1)]] : points.filter(isKnown);
    this.isLocated = places.length > 0;
    this.bounds = L.latLngBounds(places.length ? places : [[0, 0]]);
    const stretch = Math.max(Math.cos(this.bounds.getCenter().lat * Math.PI / 180), 0.2);
    const crs = { ...L.CRS.Simple, transformation: new L.Transformation(stretch, 0, -1, 0) };
    this.map = L.map(element, {
      crs, minZoom: -1, maxZoom: 14, zoomSnap: 0, fadeAnimation: false, zoomAnimation: false,
      preferCanvas: true, attributionControl: false,
    });
    L.control.attribution({ prefix: "Outlines: Natural Earth" }).addTo(this.map);
    this.map.fitBounds(this.bounds, { padding: [20, 20], maxZoom: rows ? 14 : 8 });
    this.map.on("click", ({ latlng }) => choose(`${latlng.lat.toFixed(4)}, ${latlng.lng.toFixed(4)}`));
    new ResizeObserver(() => this.map.invalidateSize()).observe(element);

    const dot = (at, name, place, look) => {
      if (!isKnown(at)) return null;
      const marker = L.circleMarker(at, { fillOpacity: 1, bubblingMouseEvents: false, ...look });
      if (name) marker.bindTooltip(tooltip(name));
      return marker.on("click", () => choose(place)).addTo(this.map);
    };
    const radius = points?.length > 500 ? 3 : 8;
    this.dots = (points ?? []).map((at, index) =>
      dot(at, product.names?.[index], `#${index}`, { radius, color: "#55626e", weight: 1 }));
    // The shallowest sensor comes first, and must lie on top.
    this.stations = stations.toReversed().map(({ at, name }) =>
      dot(at, name, at.join(", "), { radius: 5.5, color: "#d99100", weight: 2.5 })).reverse();
    this.tiles = new Map();
    if (rows) this.addGrid();
  }

  addGrid() {
    const createTile = (corner) => {
      const tile = Object.assign(document.createElement("canvas"), { width: 256, height: 256 });
      const at = (k) => this.map.unproject([corner.x * 256 + k + 0.5, corner.y * 256 + k + 0.5], corner.z);
      const centres = Array.from({ length: 256 }, (_, k) => at(k));
      this.tiles.set(tile, {
        rows: centres.map(({ lat }) => cellOf(this.product.rows, lat)),
        columns: centres.map(({ lng }) => cellOf(this.product.columns, lng)),
      });
      this.paint(tile);
      return tile;
    };
    const Grid = L.GridLayer.extend({ createTile });
    new Grid({ minZoom: -1, keepBuffer: 0 }).on("tileunload", ({ tile }) => this.tiles.delete(tile)).addTo(this.map);
  }

  paint(tile) {
    if (!this.pixels) return;
    const { rows, columns } = this.tiles.get(tile), width = this.product.columns.length - 1;
    const image = new ImageData(256, 256), out = new Uint32Array(image.data.buffer);
    for (let y = 0; y < 256; y++) {
      for (let x = 0; x < 256 && rows[y] >= 0; x++) {
        if (columns[x] >= 0) out[256 * y + x] = this.pixels[rows[y] * width + columns[x]];
      }
    }
    tile.getContext("2d").putImageData(image, 0, 0);
  }

  /** The values of the cells or the points, and then perhaps those of the stations. */
  show(values, scale) {
    const { rows, columns } = this.product, colour = painter(scale);
    const count = rows ? (rows.length - 1) * (columns.length - 1) : this.dots.length;
    this.values = values;
    if (rows) this.pixels = Uint32Array.from(values.subarray(0, count), colour.pixel);
    for (const tile of this.tiles.keys()) this.paint(tile);
    this.dots.forEach((dot, index) => dot?.setStyle({ fillColor: colour.css(values[index]) }));
    this.stations.forEach((dot, index) => {
      const value = values[count + index];
      dot?.setStyle({ fillColor: colour.css(value), fillOpacity: Number.isFinite(value) ? 1 : 0 });
    });
  }

  valueAt({ lat, lng }) {
    const { rows, columns } = this.product;
    if (!rows || !this.values) return NaN;
    const row = cellOf(rows, lat), column = cellOf(columns, lng);
    return row < 0 || column < 0 ? NaN : this.values[row * (columns.length - 1) + column];
  }

  addOutlines(kinds) {
    const pane = this.map.createPane("outlines");
    Object.assign(pane.style, { zIndex: 300, pointerEvents: "none" });
    const renderer = L.canvas({ pane: "outlines" });
    for (const { colour, width, lines } of kinds) {
      L.polyline(lines, { color: colour, weight: 1.6 * width, interactive: false, renderer }).addTo(this.map);
    }
  }

  mark(at) {
    this.ring?.remove();
    if (!isKnown(at)) return;
    this.ring = L.circleMarker(at, { radius: 12, color: "#d1495b", weight: 3, fill: false, interactive: false });
    this.ring.addTo(this.map);
    if (!this.map.getBounds().contains(at)) this.map.panTo(at, { animate: false });
  }
}
