// One place through time, with rain hanging from the top.

const LINES = ["#17629b", "#2a9d8f", "#7a5230", "#9b5fa8"];
const OTHERS = ["#d99100", "#9b5fa8", "#7d8b2e", "#6b7785", "#56b4e9", "#e08a1e"];
const HEIGHT = 220;

export const shown = (value) => (value == null || Number.isNaN(value) ? "–" : String(+value.toPrecision(3)));
export const stamp = (seconds) => new Date(1000 * seconds).toISOString().slice(0, 16);

function look(line, number, isSparse) {
  const none = { show: false };
  const dots = (size, colour) => ({ show: true, size, width: 0, fill: colour, stroke: colour });
  switch (line.kind) {
    case "dots": return { stroke: "#d1495b", fill: "#d1495b", paths: () => null, points: dots(4, "#d1495b") };
    case "rain": return { scale: "rain", stroke: "#7fb2d9", fill: "#7fb2d9", width: 0, points: none,
      paths: uPlot.paths.bars({ size: [1, Infinity, 1], align: -1 }) };
    case "other": return { stroke: OTHERS[number % OTHERS.length], width: 1, points: none };
    case "line": return { stroke: LINES[number % LINES.length], width: 1.5,
      points: isSparse ? dots(4, LINES[number % LINES.length]) : none };
    default: return { stroke: "#17629b30", width: 0.1, points: none };
  }
}

/** A line on its own times, which is broken where they pause. */
function withBreaks(times, values) {
  const steps = times.slice(1).map((time, k) => time - times[k]);
  const longest = 5 * steps.toSorted((a, b) => a - b)[steps.length >> 1], table = [[], []];
  times.forEach((time, k) => {
    table[0].push(time); table[1].push(values[k]);
    if (steps[k] > longest) { table[0].push(time + 1); table[1].push(null); }
  });
  return table;
}

/** `on` has `zoom`, which takes a period or null, and `pick`, which takes a time. `now()` is marked. */
export function drawChart(element, times, series, period, on) {
  const order = ["rain", "low", "high", "other", "line", "dots"];
  const lines = series.lines.toSorted((a, b) => order.indexOf(a.kind) - order.indexOf(b.kind));
  const data = uPlot.join(lines.map((line) => (line.times ? withBreaks(line.times, line.values) : [times, line.values])));
  const place = (kind) => 1 + lines.findIndex((line) => line.kind === kind);
  const axis = { stroke: "#55626e", grid: { stroke: "#edf0f3", width: 1 }, ticks: { show: false }, labelSize: 16, labelFont: "12px Arial" };
  const whole = [times[0], times.at(-1)];
  let ready = false;
  const chart = new uPlot({
    width: element.clientWidth, height: HEIGHT,
    tzDate: (seconds) => uPlot.tzDate(new Date(1000 * seconds), "Etc/UTC"),
    scales: { rain: { dir: -1, range: (_, low, high) => [0, 3 * Math.max(high, 1)] } },
    series: [
      { label: "UTC", value: (_, seconds) => (seconds == null ? "–" : stamp(seconds).replace("T", " ")) },
      ...lines.map((line) => {
        const number = lines.filter((each) => each.kind === line.kind).indexOf(line);
        const isSparse = line.values.filter((value) => value !== null).length < 0.7 * line.values.length;
        return { label: line.label, value: (_, value) => shown(value), ...look(line, number, isSparse) };
      }),
    ],
    bands: place("high") ? [{ series: [place("high"), place("low")], fill: "#17629b26" }] : [],
    axes: [
      { ...axis, size: 42, space: 70, values: [
        [365 * 86400, "{YYYY}", null, null, null, null, null, null, 1],
        [28 * 86400, "{MMM}", "\n{YYYY}", null, null, null, null, null, 1],
        [86400, "{D} {MMM}", "\n{YYYY}", null, null, null, null, null, 1],
        [1, "{HH}:{mm}", "\n{D} {MMM} {YYYY}", null, "\n{D} {MMM}", null, null, null, 1],
      ] },
      { ...axis, label: series.units || " ", size: 42 },
      ...(place("rain") ? [{ ...axis, scale: "rain", side: 1, label: "rain (mm)", size: 34, grid: { show: false } }] : []),
    ],
    cursor: { y: false, bind: { dblclick: () => () => { chart.setScale("x", { min: whole[0], max: whole[1] }); } } },
    hooks: {
      setScale: [({ scales: { x } }, key) => {
        if (ready && key === "x") on.zoom(x.min === whole[0] && x.max === whole[1] ? null : [x.min, x.max]);
      }],
      draw: [({ ctx, bbox, valToPos }) => {
        const x = valToPos(on.now(), "x", true);
        ctx.fillStyle = "#1c2833";
        if (x >= bbox.left && x <= bbox.left + bbox.width) ctx.fillRect(x, bbox.top, 1, bbox.height);
      }],
    },
  }, data, element);
  chart.setScale("x", { min: (period ?? whole)[0], max: (period ?? whole)[1] });
  ready = true;
  chart.over.addEventListener("click", ({ offsetX }) => on.pick(chart.posToVal(offsetX, "x")));
  chart.fit = () => chart.setSize({ width: element.clientWidth, height: HEIGHT });
  return chart;
}
