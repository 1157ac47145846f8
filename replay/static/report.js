const { symbol, horizons } = JSON.parse(byId("data").textContent);
const picker = byId("horizon");

function show() {
  const horizon = horizons[picker.selectedIndex];
  byId("promise").textContent = horizon.promise;
  byId("outcome").textContent =
    `Best price ${price(horizon.best_price)}, average obtained ${price(horizon.average_price)}: ` +
    `${share(horizon.ratio && 1 / horizon.ratio)} of what the best price would have brought, where TWAP had ${share(1 / horizon.twap_ratio)}. ` +
    (horizon.in_bounds ? "Prices stayed inside the bounds." : "Prices left the bounds, which voided the promise.");
  drawChart(byId("chart"), { ...horizon, symbol, start: Date.parse(horizon.start), end: Date.parse(horizon.end) });
  fillTable(byId("orders"), horizon.orders.map(([at, value, quantity, reason]) => [moment(at), quantity, price(value), reason]));
}

function step(by) {
  picker.selectedIndex = Math.min(horizons.length - 1, Math.max(0, picker.selectedIndex + by));
  show();
}

for (const horizon of horizons) {
  const left = horizon.in_bounds ? "" : ", left its bounds";
  picker.add(new Option(`${moment(Date.parse(horizon.start))}: ${share(horizon.ratio && 1 / horizon.ratio)}${left}`));
}
picker.onchange = window.onresize = show;
byId("earlier").onclick = () => step(-1);
byId("later").onclick = () => step(1);
show();
