const POLL_MS = 1000, PATIENCE_MS = 3000, TRAIL = 3000;
const LIKE_TWAP = "What is proven against the best price is no better than for converting evenly over time (TWAP).";
const picker = byId("position");
let heardAt = null, shownOverview = null;
let trail = { key: null, prices: [] }; // prices seen by this page, which are finer than the agent's bars

const say = (id, text) => { byId(id).textContent = text; };
const card = (id, value, more = "") => { say(id, value); say(`${id}-more`, more); };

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
  say(id, verdict?.text ?? "");
}

function showAlerts(alerts) {
  byId("alerts").replaceChildren(...alerts.map(({ time, message, lasting }) => Object.assign(document.createElement("li"), {
    className: lasting ? "lasting" : "",
    textContent: `${lasting ? "Since" : "At"} ${moment(Date.parse(time))} UTC: ${message}`,
  })));
}

// Those that need attention come first. The table is left alone while nothing changes, so that it keeps the focus.
function showOverview(overview) {
  byId("all").hidden = !overview;
  const key = JSON.stringify([overview, picker.value]);
  if (!overview || key === shownOverview) return;
  shownOverview = key;
  const ailing = overview.rows.filter((row) => row.at(-1)), rows = [...ailing, ...overview.rows.filter((row) => !row.at(-1))];
  say("all-summary", `${rows.length} positions. ${ailing.length ? `Needing attention: ${ailing.length}.` : "None needs attention."} Choose one to see it below.`);
  const body = byId("overview");
  body.parentElement.tHead.rows[0].replaceChildren(...overview.header.map((name, index) => Object.assign(document.createElement("th"), {
    textContent: name, className: index === overview.header.length - 1 ? "note" : "",
  })));
  fillTable(body, rows);
  for (const [index, [id]] of rows.entries()) {
    const button = Object.assign(document.createElement("button"), { textContent: id, onclick: () => { picker.value = id; } });
    button.setAttribute("aria-pressed", id === picker.value);
    body.rows[index].cells[0].replaceChildren(button);
  }
}

function countdown(ms) {
  const s = Math.floor(ms / 1000);
  if (ms <= 0) return "passed";
  if (s >= 86400) return `${Math.floor(s / 86400)} d ${Math.floor((s % 86400) / 3600)} h`;
  return s >= 3600 ? `${Math.floor(s / 3600)} h ${Math.floor((s % 3600) / 60)} min` : `${Math.floor(s / 60)} min ${s % 60} s`;
}

// Live, an order that is only assumed to have filled is not shown as a sale.
const isUnconfirmed = (state) => state?.mode === "live" && state.confirmed_quantity !== state.sold_quantity;

function resultRow(result) {
  const start = moment(Date.parse(result.start)), twap = share(1 / result.twap_ratio), best = price(result.best_price);
  const money = [result.received, result.fees, ...(result.maker_share ? [share(result.maker_share), result.saved ?? "…"] : ["", ""])];
  if (result.outcome !== "converted") {
    const average = result.outcome === "short" && result.average_price ? price(result.average_price) : "–";
    return [start, `${result.outcome}: ${price(result.unconverted)}`, twap, "–", "–", "–", average, best, ...money];
  }
  const winner = result.ratio < result.twap_ratio ? "agent" : "TWAP";
  const judged = (least) => share(least) + (result.ratio * least > 1 + 1e-9 ? ", missed" : "");
  const pretend = ["paper", "sandbox"].includes(result.mode) ? ` (${result.mode})` : "";
  return [
    start, share(1 / result.ratio) + pretend, twap, share(1 / result.ratio) === twap ? "neither" : winner,
    result.promise === "void" ? "void" : share(result.guarantee) + (result.promise === "missed" ? ", missed" : ""),
    judged(result.expected) + (result.expected_from === "table" ? " (table)" : ""), price(result.average_price), best, ...money,
  ];
}

function showHorizon(state, { id, prices, orders, received, fees, resting, saved }) {
  const buying = state.side === "buy", plan = state.plan;
  const awaited = Number(state.reserved_quantity) - Number(resting?.quantity ?? 0);
  const reserved = awaited > 0 ? `; ${price(awaited)} awaits a report` : "";
  const unsure = isUnconfirmed(state), confirmed = unsure ? `; reports confirm ${price(state.confirmed_quantity)}` : "";
  card("converted", `${(Math.floor(state.sold_share * 1000) / 10).toFixed(1)}%`, `${state.target ? `of ${targetOf(state)}, for ${price(state.sold_quantity)}` : `${price(state.sold_quantity)} of ${state.quantity}`} ${state.unit}${reserved}${confirmed}`);
  card("average", unsure ? "unconfirmed" : price(state.average_price), `best so far ${price(state.best_price)}`);
  card("received", received ?? "–", `fees: ${fees}${unsure ? "; reported trades only" : ""}${saved ? `; ${saved}` : ""}`);
  card("resting", resting ? `${price(resting.quantity)} ${state.unit}` : "nothing", resting ? `at ${price(resting.price)}` : "");
  if (state.secured_price && unsure) {
    card("secured", "unconfirmed", `${price(state.secured_price)} if every order filled at its price`);
  } else if (state.secured_price) {
    const condition = state.sold_share === 1 ? "all is converted" : `if the price stays ${buying ? `below ${price(plan.high)}` : `above ${price(plan.low)}`}`;
    card("secured", price(state.secured_price), `on average or better, ${condition}`);
  } else {
    card("secured", "nothing", "the guarantee is void");
  }
  const paced = state.strategy === "guarded" && state.next_trigger_price ? "; sooner if the pace says so" : "";
  card("next", state.paused ? "paused" : price(state.next_trigger_price), `now ${price(state.price)}${paced}`);
  card("deadline", countdown(Date.parse(state.deadline) - Date.parse(state.time)), `${moment(Date.parse(state.deadline))} UTC`);
  say("promise", state.guarantee_holds
    ? [`The promise (proven): ${plan.promise}.`, plan.beats_twap === false ? LIKE_TWAP : "", ...plan.cautions].filter(Boolean).join(" ")
    : "The promise does not hold: the price left the bounds, or orders were held up or did not fill at their price.");
  say("expected", `Expected (a statistic, not proven): ${plan.expectation}. ${state.guarantee_holds ? plan.after_costs : ""}`);
  const [first, second] = (plan.beats_twap === false && plan.expected ? ["expected", "promise"] : ["promise", "expected"]).map(byId);
  if (first.nextElementSibling !== second) second.before(first);

  const key = `${id} ${state.horizon_start}`;
  trail = { key, prices: [...(trail.key === key ? trail.prices.slice(-TRAIL) : []), [Date.parse(state.price_time), Number(state.price)]] };
  drawChart(byId("chart"), {
    symbol: state.symbol, start: Date.parse(state.horizon_start), end: Date.parse(state.deadline), orders,
    low: Number(plan.low), high: Number(plan.high), prediction: Number(plan.prediction), trigger: Number(state.next_trigger_price), resting: resting?.price,
    prices: [...prices, ...trail.prices].sort((a, b) => a[0] - b[0]),
  });
}

// A quantity that comes from the balance is known only while a horizon is open.
const targetOf = (state) => `${state.target} ${state.symbol.split("/")[state.side === "buy" ? 0 : 1]}`;
const jobOf = (state) => (state.target ? `getting ${targetOf(state)} for at most ${amountOf(state)}` : `${state.side === "buy" ? "buying with" : "selling"} ${amountOf(state)}`);
const amountOf = (state) => (state.from_balance && !state.plan ? `the ${state.unit} balance` : `${state.quantity} ${state.unit}`);

function whyNoHorizon(state) {
  if (state?.balance_request) return "No horizon is open yet. It waits for the executor to report the balance.";
  if (!state?.next_horizon_start) return "No horizon is open.";
  const amount = state.from_balance ? " Its quantity is taken from the balance then." : "";
  return `No horizon is open. The next opens with the first price from ${state.next_horizon_start}.${amount}`;
}

function show(view) {
  const state = view.state;
  const troubles = [...view.problems, ...(state?.paused ? ["it is paused, so the guarantee is off"] : [])];
  banner("problems", troubles.length ? `Attention: ${troubles.join("; ")}.` : "");
  say("title", state ? `${view.id}: ${jobOf(state)}` : view.id);
  byId("progress").value = state?.sold_share ?? 0;
  byId("resting-card").hidden = state?.maker_share == null;
  if (state?.plan) {
    showHorizon(state, view);
  } else {
    for (const id of ["converted", "average", "received", "secured", "next", "deadline"]) card(id, "–");
    say("promise", whyNoHorizon(state));
    say("expected", "");
    byId("chart").replaceChildren();
  }
  lamp("feed", state && state.feed === "healthy", state?.feed ?? "unknown");
  lamp("broker", view.broker, view.broker == null ? "not used" : view.broker ? "connected" : "away");
  const needed = state?.mode === "live" && state.settlement === "confirmed";
  lamp("executor", view.executor ?? (needed ? false : null), view.executor == null ? "not seen" : view.executor ? "online" : "offline");
  const verb = state?.side === "buy" ? "Spent" : "Sold";
  const practice = ["paper", "sandbox"].includes(state?.fills) ? ` (${state.fills})` : "";
  say("converted-name", isUnconfirmed(state) ? "Ordered" : verb + practice);
  badge("real-prices", view.reality?.[0]);
  badge("real-trades", view.reality?.[1]);
  const counting = state?.settlement === "assumed" ? "orders count as filled" : "only reported fills count";
  say("setting", state ? `${state.symbol} · ${state.strategy} · ${counting}` : "");
  showAlerts(state?.alerts ?? []);
  const recent = view.recent_orders ?? [], status = (order) => (state.mode === "replay" ? "simulated" : order.status);
  fillTable(byId("recent"), recent.map((o) => [o.time, o.ordered, o.reason, status(o), o.traded, o.price, o.fee, o.note]));
  byId("no-orders").hidden = recent.length > 0;
  const results = (view.results ?? []).reverse();
  byId("windows").hidden = !results.some((result) => result.has_windows);
  byId("results").parentElement.classList.toggle("takers", !results.some((result) => result.maker_share));
  fillTable(byId("results"), results.map(resultRow));
}

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error(response.status);
  return response.json();
}

async function poll() {
  let view = null, overview = null;
  try {
    if (!picker.length || !byId("lost").hidden) {
      const chosen = picker.value, { positions } = await get("api/positions");
      picker.replaceChildren(...positions.map((id) => new Option(id, id, false, id === chosen)));
      picker.hidden = positions.length < 2;
    }
    if (picker.length > 1) overview = await get("api/overview");
    view = await get(`api/positions/${encodeURIComponent(picker.value)}`);
    heardAt = Date.now();
  } catch {
    for (const id of ["feed", "broker", "executor"]) lamp(id, null, "unknown");
  }
  setTimeout(poll, POLL_MS);
  banner("lost", view ? "" : `Lost contact with the daemon. ${heardAt ? `What you see is from ${moment(heardAt)} UTC.` : ""} Trying again.`);
  byId("page").className = view ? "" : "old";
  document.title = view ? `${view.id} · ota-agent` : "NO CONTACT · ota-agent";
  if (view) {
    showOverview(overview);
    show(view);
  }
}

poll();
