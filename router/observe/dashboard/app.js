// Everything from the router goes into the page as text, never as markup.

const COLOURS = ["#2f6bf0", "#e08a1e", "#1f9d6b", "#b04fc4", "#d6455d", "#19a3b8", "#8a8f2a", "#7a6ff0"];
const HISTORY = 120;
const PLOT = { left: 36, right: 392, top: 8, bottom: 160 };

const history = [];
let pinned = null;

const byId = (id) => document.getElementById(id);
const latest = () => history.at(-1);
const sum = (values) => values.reduce((total, value) => total + value, 0);
const number = (value, digits = 0) => (value == null ? "–" : (value + 0).toFixed(digits).replace(/^-(0\.?0*)$/, "$1"));
const millis = (seconds) => (seconds == null ? "–" : `${number(1000 * seconds, seconds < 0.1 ? 1 : 0)} ms`);
const colourOf = (name) => COLOURS[latest().backends.findIndex((one) => one.name === name) % COLOURS.length] ?? "gray";

function node(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children.flat());
  return element;
}

function shape(tag, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return element;
}

function named(name) {
  const dot = node("span", { className: "dot" });
  dot.style.background = colourOf(name);
  return [dot, name ?? "none"];
}

function share(value, limit) {
  if (value == null) return "–";
  const label = `${number(100 * value)}%${limit == null ? "" : ` of ${number(100 * limit)}%`}`;
  return [label, node("meter", { value, max: limit ?? 1 })];
}

const row = (cells, properties = {}) => node("tr", properties, cells.map((cell) => node("td", {}, cell)));

function fill(id, columns, rows) {
  // On a narrow screen the head is hidden, and each cell shows its own label.
  for (const one of rows) [...one.cells].forEach((cell, index) => (cell.dataset.label = columns[index]));
  byId(id).replaceChildren(node("tr", { className: "head" }, columns.map((column) => node("th", {}, column))), ...rows);
}

async function get(path) {
  // From the origin, since a page opened with a password in its address may not fetch relative to itself.
  const reply = await fetch(new URL(path, location.origin + location.pathname));
  if (!reply.ok) throw new Error((await reply.json()).error.message);
  return reply.json();
}

function drawTotals(now) {
  const before = history.at(-10) ?? history[0];
  const rate = (count) => (now === before ? null : Math.max(count(now) - count(before), 0) / (now.at - before.at));
  const totals = {
    "backends up": `${now.backends.filter((one) => one.available).length} of ${now.backends.length}`,
    "requests a second": number(rate((status) => status.finished), 1),
    "tokens a second": number(rate((status) => sum(status.backends.map((one) => one.output_tokens)))),
    "open requests": now.open,
    "waiting in the queue": now.queued,
    "sessions in the caches": sum(now.backends.map((one) => one.sessions)),
    "turns held for cache room": now.held,
    "retried or continued": now.counters.retries + now.counters.continuations,
    "cost since start": number(sum(now.backends.map((one) => one.cost)), 4),
  };
  const cards = Object.entries(totals).map(([name, value]) => node("div", { className: "card" }, name, node("b", {}, value)));
  byId("totals").replaceChildren(...cards);
}

function drawBackends({ backends, recent }) {
  const columns = ["backend", "state", "in flight", "KV cache", "sessions", "cache hits", "TTFT", "per token", "link", "capacity used", "traffic", "cost"];
  const rows = backends.map((one) =>
    row([
      [...named(one.name), node("small", {}, [one.tier, ...one.models.slice(0, 3)].join(" · "))],
      node("span", { className: one.available ? "good" : "bad" }, one.problem ? `${one.state}: ${one.problem}` : one.state),
      `${one.in_flight}${one.other_load ? ` + ${number(one.other_load)}` : ""}${one.seats ? ` of ${one.seats}` : ""}`,
      share(one.kv_usage),
      one.sessions,
      share(one.cache_hits),
      millis(one.ttft_s),
      millis(one.token_s),
      millis(one.link_delay_s),
      share(one.capacity_used, one.budget),
      share(recent.filter((request) => request.backend === one.name).length / (recent.length || 1)),
      number(one.cost, 4),
    ]),
  );
  fill("backends", columns, rows);
}

const gridLine = (y, label) => [
  shape("line", { x1: PLOT.left, x2: PLOT.right, y1: y, y2: y }),
  shape("text", { x: PLOT.left - 5, y: y + 3, "text-anchor": "end" }, label),
];
const caption = (text) => shape("text", { x: 214, y: 187, "text-anchor": "middle" }, text);

function drawLoad({ backends }) {
  const series = backends.map(({ name }) => [
    colourOf(name),
    history.map((status) => status.backends.find((one) => one.name === name)?.in_flight ?? 0),
  ]);
  series.push(["gray", history.map((status) => status.queued)]);
  const most = 4 * Math.ceil(Math.max(1, ...series.map(([, values]) => Math.max(...values))) / 4);
  const x = (index) => PLOT.left + ((PLOT.right - PLOT.left) * index) / Math.max(history.length - 1, 1);
  const y = (value) => PLOT.bottom - ((PLOT.bottom - PLOT.top) * value) / most;
  byId("load").replaceChildren(
    ...[0, most / 2, most].flatMap((value) => gridLine(y(value), value)),
    ...series.map(([stroke, values]) => shape("polyline", { stroke, points: values.map((v, i) => `${x(i)},${y(v)}`).join(" ") })),
    caption(`the last ${number(latest().at - history[0].at)} s; grey is the queue`),
  );
}

function drawScatter(id, recent, predicted, actual) {
  const points = recent.filter((one) => one.outcome === "completed" && one[predicted] > 0 && one[actual] > 0);
  const logs = points.flatMap((one) => [Math.log10(one[predicted]), Math.log10(one[actual])]);
  const low = logs.length ? Math.floor(Math.min(...logs)) : 0;
  const high = Math.max(low + 1, ...logs);
  const x = (log) => PLOT.left + ((PLOT.right - PLOT.left) * (log - low)) / (high - low);
  const y = (log) => PLOT.bottom - ((PLOT.bottom - PLOT.top) * (log - low)) / (high - low);
  const decades = Array.from({ length: Math.floor(high) - low + 1 }, (_, index) => low + index);
  byId(id).replaceChildren(
    ...decades.flatMap((log) => [
      ...gridLine(y(log), Number(`1e${log}`)),
      shape("text", { x: x(log), y: PLOT.bottom + 13, "text-anchor": "middle" }, Number(`1e${log}`)),
    ]),
    shape("line", { class: "ideal", x1: x(low), y1: y(low), x2: x(high), y2: y(high) }),
    ...points.map((one) =>
      shape("circle", { cx: x(Math.log10(one[predicted])), cy: y(Math.log10(one[actual])), r: 2.6, fill: colourOf(one.backend) }),
    ),
    caption("predicted across, actual up"),
  );
}

const MOVES = {
  faster: "moved from",
  drained: "drained from",
  escalated: "escalated from",
  unsure: "unsure on",
  split: "prefill on",
};
const describeMove = ({ reason, backend, tokens }) => `${MOVES[reason]} ${backend}${tokens ? ` at ${tokens} tokens` : ""}`;

function pin(request) {
  pinned = request;
  byId("follow").hidden = pinned === null;
  drawDecisions(latest());
}

async function drawDecisions({ recent }) {
  const shown = pinned ?? recent.at(-1)?.number;
  const rows = recent.slice(-8).reverse().map((one) =>
    row(
      [
        [...named(one.backend), node("small", {}, one.moves.map(describeMove).join("; "))],
        one.class,
        node("span", { className: one.outcome === "completed" ? "" : "bad" }, one.outcome),
        `${number(one.output_tokens)} (${number(one.predicted_tokens)})`,
        millis(one.ttft_s),
        `${number(one.latency_s, 1)} s (${number(one.predicted_latency_s, 1)})`,
      ],
      {
        className: one.number === shown ? "chosen" : "",
        tabIndex: 0,
        onpointerdown: () => pin(one.number),
        onkeydown: (event) => event.key === "Enter" && pin(one.number),
      },
    ),
  );
  fill("recent", ["backend", "class", "outcome", "tokens (predicted)", "TTFT", "latency (predicted)"], rows);
  if (shown !== undefined && byId("why").dataset.number !== String(shown)) await drawWhy(shown);
}

async function drawWhy(shown) {
  const decision = await get(`argus/decisions/${shown}`).catch(() => null);
  if (decision === null || (pinned ?? shown) !== shown) return;
  byId("why").dataset.number = shown;
  const reading = decision.candidates.length ? "Costs are in seconds; the lowest total wins." : "It was not priced.";
  byId("why-caption").textContent = `Request ${decision.request_id}, class ${decision.class}. ${reading}`;
  const terms = ["total", ...(decision.candidates[0]?.terms ?? []).filter((term) => decision.candidates.some((one) => one[term]))];
  const rows = decision.candidates.map((one) =>
    row(
      [[...named(one.backend), node("small", {}, one.barred)], ...terms.map((term) => number(one.barred === "unavailable" ? null : one[term], 2))],
      { className: one.backend === decision.backend ? "chosen" : "" },
    ),
  );
  fill("why", ["candidate", ...terms], rows);
}

function drawHeld({ held_turns: turns }) {
  byId("holding").hidden = !turns.length;
  const rows = turns.slice(0, 8).map((one) => row([one.key ?? "anyone", one.turn, one.prompt_tokens, `${one.held_s} of at most ${one.at_most_s} s`]));
  fill("held", ["key", "turn of its session", "prompt tokens", "held for"], rows);
}

function drawUsage({ usage, quotas }) {
  const quotasOf = (key) =>
    quotas.filter((one) => one.key === key).map((one) => node("div", {}, `${one.unit} this ${one.period}: `, share(one.used / (one.limit || 1))));
  const rows = usage.map((one) =>
    row([one.key || "anyone", one.model, number(one.requests), number(one.prompt_tokens), number(one.output_tokens), number(one.cost, 4), quotasOf(one.key)]),
  );
  fill("usage", ["key", "model", "requests", "prompt tokens", "output tokens", "cost", "quota used"], rows);
}

async function refresh() {
  try {
    const now = { ...(await get("argus/status")), at: performance.now() / 1000 };
    if (history.push(now) > HISTORY) history.shift();
    byId("policy").textContent = `policy ${now.policy}${now.replicas > 1 ? ` · one of ${now.replicas} replicas` : ""}`;
    Object.assign(byId("connection"), { textContent: "live", className: "good" });
    drawTotals(now);
    drawBackends(now);
    drawHeld(now);
    drawLoad(now);
    drawScatter("lengths", now.recent, "predicted_tokens", "output_tokens");
    drawScatter("latencies", now.recent, "predicted_latency_s", "latency_s");
    await drawDecisions(now);
    drawUsage(await get("argus/usage"));
  } catch (error) {
    Object.assign(byId("connection"), { textContent: `not live: ${error.message}`, className: "bad" });
  }
  setTimeout(refresh, 1000);
}

byId("follow").onclick = () => pin(null);
refresh();
