const POLL_MS = 1000, PATIENCE_MS = 3000, TRAIL = 3000, LATEST_ORDERS = 8;
const LAMPS = ["feed", "broker", "executor"];
let heardAt = null, timer = null, polls = 0, wantsAllOrders = false;
let listed = { key: null, answer: null }; // the orders that were last asked for
let trail = { key: null, prices: [] }; // prices seen by this page, which are finer than the agent's bars

// The address says which position and which horizon's orders are shown, as in #position=btc&horizon=2026-01-05T00:00:00Z.
const chosen = (name) => new URLSearchParams(location.hash.slice(1)).get(name);
const address = (fields) => `#${new URLSearchParams(fields)}`.replaceAll("%3A", ":");
const placeOfAddress = () => (chosen("horizon") ? "orders-title" : chosen("position") ? "title" : null);
let destination = null; // the heading to bring into view, once its part of the page is filled

const say = (id, text) => update(byId(id), text ? [new Text(text)] : []);
const link = (text, fields, isCurrent) => element("a", { href: address(fields), ariaCurrent: String(isCurrent) }, text);

function lamp(id, good, text) {
  byId(id).className = good == null ? "" : good ? "good" : "bad";
  say(id, `${good == null ? "–" : good ? "✓" : "✗"} ${id} ${text}`);
}

function banner(id, text) {
  byId(id).hidden = !text;
  say(id, text);
}

function badge(id, verdict) {
  byId(id).hidden = !verdict;
  byId(id).className = `badge ${verdict?.is_real ? "real" : verdict?.is_real === false ? "pretend" : ""}`;
  say(id, verdict?.text);
}

// Those that need attention come first.
function showOverview(overview, shownId) {
  byId("all").hidden = byId("to-all").hidden = !overview;
  if (!overview) return;
  const ailing = overview.positions.filter((each) => each.needs_attention);
  const all = [...ailing, ...overview.positions.filter((each) => !each.needs_attention)];
  say("all-summary", `${all.length} positions. ${ailing.length ? `Needing attention: ${ailing.length}.` : "None needs attention."} Choose one to see it below.`);
  fillTable(
    byId("overview"),
    all.map((each) => [
      link(each.id, { position: each.id }, each.id === shownId), each.job, each.prices, each.trades, each.progress, each.received, each.deadline,
      each.needs_attention ? `Attention: ${each.note}` : each.note,
    ]),
    (index) => ({ id: `position:${all[index].id}`, className: all[index].needs_attention ? "attention" : "" }),
  );
}

function showLamps({ state, broker, executor, page }) {
  for (const id of LAMPS) byId(id).hidden = Boolean(page?.finished);
  byId("finished").hidden = !page?.finished;
  lamp("feed", state && state.feed === "healthy", state?.feed ?? "unknown");
  lamp("broker", broker, !state ? "unknown" : broker == null ? "not used" : broker ? "connected" : "away");
  const needed = state?.mode === "live" && state.settlement === "confirmed";
  lamp("executor", executor ?? (needed ? false : null), executor == null ? "not seen" : executor ? "online" : "offline");
}

const card = ({ id, name, value, more, progress }) => element(
  "div", { id: `${id}-card` },
  element("h2", { id: `${id}-name` }, name),
  element("b", { id }, value),
  ...(progress == null ? [] : [element("progress", { id: "progress", value: progress, ariaLabel: name })]),
  element("span", { id: `${id}-more` }, more),
);

function showChart({ id, state, prices, orders, resting }) {
  if (!state?.plan) return update(byId("chart"), []);
  const key = `${id} ${state.horizon_start}`, plan = state.plan;
  trail = { key, prices: [...(trail.key === key ? trail.prices.slice(-TRAIL) : []), [Date.parse(state.price_time), Number(state.price)]] };
  drawChart(byId("chart"), {
    symbol: state.symbol, start: Date.parse(state.horizon_start), end: Date.parse(state.deadline), orders,
    low: Number(plan.low), high: Number(plan.high), prediction: Number(plan.prediction), trigger: Number(state.next_trigger_price), resting: resting?.price,
    prices: [...prices, ...trail.prices].sort((a, b) => a[0] - b[0]),
  });
}

function showOrders({ id, page }, answer) {
  const start = chosen("horizon") ?? page?.latest, orders = answer?.orders ?? [];
  byId("orders").hidden = !(page && start);
  say("orders-title", answer ? `Orders of the horizon of ${answer.name}` : "Orders");
  let count = ["It has no order to show.", "This is its only order."][orders.length] ?? `These are all ${orders.length} of its orders.`;
  if (answer?.untaken) count += ` Offers that nobody took are left out: ${answer.untaken}.`;
  if (answer?.has_more) count = `These are only its latest ${orders.length} orders.`;
  say("orders-count", answer ? count : "The dashboard has no such horizon. `ota ledger` lists every order.");
  byId("all-orders").hidden = !answer?.has_more && orders.length <= LATEST_ORDERS;
  say("all-orders", answer?.has_more ? "Show all" : "Show only the latest");
  Object.assign(byId("to-latest"), { hidden: start === page?.latest, href: address({ position: id }) });
  fillTable(
    byId("recent"),
    orders.map((each) => [each.time, each.ordered, each.reason, each.status, each.traded, each.price, each.fee, each.received, each.note]),
    (index) => ({ id: `order:${orders[index].id}` }),
  );
}

function showHorizons({ id, page, results = [] }) {
  const rows = page?.horizons ?? [];
  byId("past").hidden = !rows.length && !page?.unlisted;
  byId("windows").hidden = !results.some((result) => result.has_windows);
  byId("from-table").hidden = !results.some((result) => result.expected_from === "table");
  say("unlisted", page?.unlisted);
  fillTable(
    byId("results"),
    rows.map((row) => [
      row.start ? link(row.name, { position: id, horizon: row.start }, row.start === chosen("horizon")) : row.name,
      row.outcome, row.given, row.average, row.received, row.fees, row.lead, row.share, row.guarantee, row.expected, row.note,
    ]),
    (index) => ({ id: `horizon:${rows[index].start ?? rows[index].name}` }),
  );
}

function show(view, orders) {
  const { state, page } = view, concerns = page?.concerns ?? view.problems;
  say("title", page ? `${view.id}: ${page.job}` : view.id);
  showLamps(view);
  badge("real-prices", view.reality?.[0]);
  badge("real-trades", view.reality?.[1]);
  const counting = state?.settlement === "assumed" ? "orders count as filled" : "only reported fills count";
  say("setting", state ? `${state.symbol} · ${state.strategy} · ${counting}` : "");
  banner("problems", concerns.length ? `Attention: ${concerns.join("; ")}.` : "");
  update(byId("alerts"), (page?.notices ?? []).map(({ text, lasting }) => element("li", { className: lasting ? "lasting" : "" }, text)));
  update(byId("cards"), (page?.cards ?? []).map(card));
  update(byId("sentences"), Object.entries(page?.sentences ?? {}).map(([id, text]) => element("p", { id }, text)));
  showChart(view);
  showOrders(view, orders);
  showHorizons(view);
}

// Gives null for what the daemon does not have.
async function get(path, patience = PATIENCE_MS) {
  const response = await fetch(path, { signal: AbortSignal.timeout(patience) });
  if ([400, 404].includes(response.status)) return null;
  if (!response.ok) throw new Error(response.status);
  return response.json();
}

// A horizon can have thousands of orders, so they are asked for again only when the books have changed.
async function ordersOf({ id, page }) {
  const horizon = chosen("horizon") ?? page?.latest;
  if (!page || !horizon) return null;
  const path = `api/positions/${encodeURIComponent(id)}/orders?${new URLSearchParams({ horizon, latest: wantsAllOrders ? 0 : LATEST_ORDERS })}`;
  const key = JSON.stringify([path, page.revision, page.horizons.find((row) => row.start === horizon)]);
  if (key !== listed.key) listed = { key, answer: await get(path, 10 * PATIENCE_MS) };
  return listed.answer;
}

async function fetchAll() {
  const { positions } = await get("api/positions"), id = chosen("position") ?? positions[0];
  const isKnown = positions.includes(id), overview = positions.length > 1 || !isKnown ? await get("api/overview") : null;
  const view = isKnown ? await get(`api/positions/${encodeURIComponent(id)}`) : { id, problems: ["this daemon has no such position"] };
  return { overview, view, orders: await ordersOf(view) };
}

async function poll() {
  clearTimeout(timer);
  const number = ++polls, answers = await fetchAll().catch(() => null);
  if (number !== polls) return; // something else has been chosen meanwhile
  timer = setTimeout(poll, POLL_MS);
  banner("lost", answers ? "" : `Lost contact with the daemon. ${heardAt ? `What you see is from ${moment(heardAt)} UTC.` : ""} Trying again.`);
  byId("page").className = answers ? "" : "old";
  document.title = answers ? `${answers.view.id} · ota-agent` : "NO CONTACT · ota-agent";
  if (!answers) {
    listed = { key: null, answer: null };
    if (byId("secured")) {
      say("secured", "unknown");
      say("secured-more", "there is no contact with the daemon");
    }
    return LAMPS.forEach((id) => lamp(id, null, "unknown"));
  }
  heardAt = Date.now();
  showOverview(answers.overview, answers.view.id);
  show(answers.view, answers.orders);
  if (destination) {
    byId(destination).scrollIntoView();
    byId(destination).focus({ preventScroll: true });
    destination = null;
  }
}

function follow() {
  destination = placeOfAddress();
  wantsAllOrders = Boolean(chosen("horizon"));
  poll();
}

// A link to the present address changes nothing, and must still bring its part into view.
document.addEventListener("click", ({ target }) => target.closest("a")?.href === location.href && follow());
window.onhashchange = follow;
byId("all-orders").onclick = () => {
  wantsAllOrders = !wantsAllOrders;
  poll();
};
follow();
