// A horizon's chart, and small helpers. The dashboard and the replay report share them. Text is never set as HTML.
const byId = (id) => document.getElementById(id);
const price = (value) => (value == null ? "–" : Number(value).toLocaleString("en-US", { maximumSignificantDigits: 7 }));
const ratio = (value) => (value == null ? "–" : value.toFixed(3));
const moment = (ms) => new Date(ms).toISOString().slice(0, 19).replace("T", " ");

function fillTable(body, rows) {
  body.replaceChildren();
  for (const cells of rows) {
    const row = body.insertRow();
    for (const cell of cells) row.insertCell().textContent = cell;
  }
}

function shape(parent, name, attributes, text = "") {
  const node = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", name));
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.textContent = text;
  return node;
}

function roundSteps(low, high, count) {
  const power = 10 ** Math.floor(Math.log10((high - low) / count));
  const step = [1, 2, 5, 10].map((each) => each * power).find((each) => (high - low) / each <= count);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, index) => (first + index) * step);
}

// Times are milliseconds. `prices` are [time, price], and `orders` are [time, price, quantity, reason].
function drawChart(holder, { symbol, start, end, low, high, prediction, trigger, prices, orders }) {
  const width = Math.max(280, holder.clientWidth), height = width < 600 ? 300 : 380;
  const box = { left: 72, right: width - 12, top: 18, bottom: height - 44 };
  const values = [low, high, ...prices.map((tick) => tick[1]), ...orders.map((order) => order[1])];
  const least = values.reduce((a, b) => Math.min(a, b)), most = values.reduce((a, b) => Math.max(a, b));
  const margin = (most - least) * 0.05;
  const x = (time) => box.left + Math.min(1, (time - start) / (end - start)) * (box.right - box.left);
  const y = (value) => box.bottom - ((value - least + margin) / (most - least + 2 * margin)) * (box.bottom - box.top);

  holder.replaceChildren();
  const svg = shape(holder, "svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": `${symbol} with bounds and orders` });
  const across = (value, kind) => shape(svg, "line", { x1: box.left, x2: box.right, y1: y(value), y2: y(value), class: kind });
  for (const value of roundSteps(least - margin, most + margin, 7)) {
    across(value, "grid");
    shape(svg, "text", { x: box.left - 6, y: y(value) + 4, "text-anchor": "end" }, price(value));
  }
  const marks = width < 600 ? 2 : 7, hours = (end - start) / 3.6e6;
  for (let mark = 0; mark <= marks; mark++) {
    const time = start + ((end - start) * mark) / marks;
    const text = moment(time).slice(...(hours > 2400 ? [0, 10] : hours > 12 ? [5, 16] : [11, 19]));
    shape(svg, "text", { x: x(time), y: box.bottom + 18, "text-anchor": mark === marks ? "end" : "middle" }, text);
  }
  shape(svg, "text", { x: (box.left + box.right) / 2, y: height - 5, "text-anchor": "middle" }, "time (UTC), up to the deadline");
  shape(svg, "text", { transform: `translate(11 ${height / 2 - 14}) rotate(-90)`, "text-anchor": "middle" }, `price (${symbol})`);
  shape(svg, "polyline", { points: prices.map(([time, value]) => `${x(time)},${y(value)}`).join(" "), class: "price" });

  const levels = [["upper bound", high, "bound"], ["lower bound", low, "bound"], ["prediction", prediction, "prediction"], ["next order", trigger, "trigger"]];
  let taken = -Infinity;
  for (const [name, value, kind] of levels.filter((level) => level[1]).sort((a, b) => b[1] - a[1])) {
    across(value, kind);
    taken = Math.max(y(value) - 5, taken + 14);
    shape(svg, "text", { x: box.right - 8, y: taken, "text-anchor": "end", class: "level" }, `${name} ${price(value)}`);
  }
  const largest = orders.reduce((a, order) => Math.max(a, order[2]), 0);
  for (const [time, value, quantity, reason] of orders) {
    const dot = shape(svg, "circle", { cx: x(time), cy: y(value), r: 2.5 + 5.5 * Math.sqrt(quantity / largest), class: "order" });
    shape(dot, "title", {}, `${quantity} at ${price(value)} (${reason})`);
  }
  const key = holder.appendChild(document.createElement("p"));
  key.className = "quiet";
  key.textContent = "The solid line is the price. Circles are orders, sized by quantity.";
}
