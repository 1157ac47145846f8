// A horizon's chart, and small helpers. The dashboard and the replay report share them. Text is never set as HTML.
const byId = (id) => document.getElementById(id);
const price = (value) => (value == null ? "–" : Number(value).toLocaleString("en-US", { maximumSignificantDigits: 7 }));
// A price as the daemon words it: with about six digits, and at least two decimals.
const quoted = (value, unit) => `${value.toLocaleString("en-US", { minimumFractionDigits: 2, maximumFractionDigits: Math.min(20, Math.max(2, 5 - Math.floor(Math.log10(value)))) })} ${unit}`;
// A share of the best price. It is rounded down, so that it never claims more than holds.
const share = (value) => (value == null ? "–" : `${(Math.floor(value * 1000 + 1e-9) / 10).toFixed(1)}%`);
const moment = (ms) => new Date(ms).toISOString().slice(0, 19).replace("T", " ");

function element(name, properties = {}, ...children) {
  const node = Object.assign(document.createElement(name), properties);
  node.append(...children);
  return node;
}

// Makes a node's children like the wanted ones, and touches only what differs, so that selected text and the keyboard's
// focus stay. A child with an id is matched by that, and any other by its place.
function update(parent, wanted) {
  const ids = new Set(wanted.map((node) => node.id)), focused = document.activeElement;
  for (const child of [...parent.children]) if (child.id && !ids.has(child.id)) child.remove();
  for (const [index, node] of wanted.entries()) {
    const here = parent.childNodes[index] ?? null, old = node.id ? byId(node.id) : here?.id ? null : here;
    if (old?.parentNode !== parent || old.nodeName !== node.nodeName) {
      parent.insertBefore(node, here);
      continue;
    }
    if (old !== here) parent.insertBefore(old, here);
    if (old.isEqualNode(node)) continue;
    if (old.nodeType === Node.TEXT_NODE) {
      old.data = node.data;
      continue;
    }
    for (const { name } of [...old.attributes]) if (!node.hasAttribute(name)) old.removeAttribute(name);
    for (const { name, value } of node.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
    update(old, [...node.childNodes]);
  }
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
  if (focused !== document.activeElement && focused?.isConnected) focused.focus({ preventScroll: true });
}

// A cell is a text or a node. `properties` gives those of the row with an index.
function fillTable(body, rows, properties = () => ({})) {
  const heads = body.parentElement.tHead.rows[0].cells;
  body.parentElement.hidden = !rows.length;
  update(body, rows.map((cells, number) => element("tr", properties(number), ...cells.map((content, index) => {
    const cell = element("td", { className: heads[index].className }, ...(content ? [content] : []));
    cell.dataset.name = heads[index].textContent;
    return cell;
  }))));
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
function drawChart(holder, { symbol, start, end, low, high, prediction, trigger, resting, prices, orders }) {
  const width = Math.max(280, holder.clientWidth), height = width < 600 ? 300 : 380;
  const values = [low, high, ...prices.map((tick) => tick[1]), ...orders.map((order) => order[1])];
  const least = values.reduce((a, b) => Math.min(a, b)), most = values.reduce((a, b) => Math.max(a, b));
  const margin = (most - least) * 0.05;
  const steps = roundSteps(least - margin, most + margin, 7);
  const box = { left: 30 + 7.5 * Math.max(...steps.map((value) => price(value).length)), right: width - 12, top: 12, bottom: height - 48 };
  const x = (time) => box.left + Math.min(1, (time - start) / (end - start)) * (box.right - box.left);
  const y = (value) => box.bottom - ((value - least + margin) / (most - least + 2 * margin)) * (box.bottom - box.top);

  const drawn = element("div"), cash = symbol.split("/")[1];
  const svg = shape(drawn, "svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": `${symbol} with bounds and orders` });
  const across = (value, kind) => shape(svg, "line", { x1: box.left, x2: box.right, y1: y(value), y2: y(value), class: kind });
  for (const value of steps) {
    across(value, "grid");
    shape(svg, "text", { x: box.left - 6, y: y(value) + 4, "text-anchor": "end" }, price(value));
  }
  const marks = Math.max(1, Math.min(7, Math.floor((box.right - box.left) / 135))), hours = (end - start) / 3.6e6;
  for (let mark = 0; mark <= marks; mark++) {
    const time = start + ((end - start) * mark) / marks;
    const text = moment(time).slice(...(hours > 2400 ? [0, 10] : hours > 12 ? [5, 16] : [11, 19]));
    shape(svg, "text", { x: x(time), y: box.bottom + 22, "text-anchor": mark === marks ? "end" : mark ? "middle" : "start" }, text);
  }
  shape(svg, "text", { x: (box.left + box.right) / 2, y: height - 5, "text-anchor": "middle" }, "time (UTC), up to the deadline");
  shape(svg, "text", { transform: `translate(11 ${height / 2 - 14}) rotate(-90)`, "text-anchor": "middle" }, `price (${symbol})`);
  shape(svg, "polyline", { points: prices.map(([time, value]) => `${x(time)},${y(value)}`).join(" "), class: "price" });

  const levels = [["upper bound", high, "bound"], ["lower bound", low, "bound"], ["prediction", prediction, "prediction"], ["next order", trigger, "trigger"], ["resting order", resting, "resting"]];
  // The lines are named below the chart, since levels that lie close together would write over each other and the price.
  const key = drawn.appendChild(element("ul", { className: "key" }));
  const explain = (kind, text) => key.append(element("li", { className: `is-${kind}` }, text));
  explain("price", "price");
  explain("order", "orders, sized by quantity");
  for (const [name, value, kind] of levels.filter((level) => level[1]).sort((a, b) => b[1] - a[1])) {
    if (value >= least - margin && value <= most + margin) across(value, kind);
    explain(kind, `${name} ${quoted(value, cash)}`);
  }
  const largest = orders.reduce((a, order) => Math.max(a, order[2]), 0);
  for (const [time, value, quantity, reason] of orders) {
    const dot = shape(svg, "circle", { cx: x(time), cy: y(value), r: 2.5 + 5.5 * Math.sqrt(quantity / largest), class: "order" });
    shape(dot, "title", {}, `${quantity} at ${quoted(value, cash)} (${reason})`);
  }
  update(holder, [...drawn.childNodes]);
}
