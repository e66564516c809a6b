"use strict";

const REFRESH_MS = 2000;
const TIMEOUT_MS = 5000;
const TRAFFIC_WINDOW_MS = 30000;
// A table no longer than this needs no filter.
const FEW_UPSTREAMS = 10;
const RING_RADIUS = 80;
const SMALLEST_NUMBERED_ARC = 0.04;

const TONES = {
  up: "good",
  standby: "good",
  warming: "wary",
  draining: "wary",
  joining: "wary",
  down: "bad",
  ejected: "bad",
  unresolved: "bad",
  stale: "bad",
};
const URGENCY = { bad: 2, wary: 1, good: 0 };
const SORTS = {
  problems: (a, b) => URGENCY[b.tone] - URGENCY[a.tone],
  busiest: (a, b) => b.traffic - a.traffic,
  listed: () => 0,
};

let pools = [];
let chosenPool = new URLSearchParams(location.hash.slice(1)).get("pool");
let updatedAt = null;
// Each refresh's request counts, oldest first.
let samples = [];
// The last lookup: {key, pool, fingerprint, order, holder, error}.
let lookup = null;

const $ = (selector, within = document) => within.querySelector(selector);
const sum = (numbers) => numbers.reduce((total, each) => total + each, 0);
const tone = (upstream) => TONES[upstream.state] ?? "wary";
const onRing = (pool) => pool.upstreams.filter((each) => each.share > 0);
const describeDnsError = ({ name, reason }) => `${name}: ${reason}`;
const currentPool = () => pools.find((pool) => pool.name === chosenPool) ?? pools[0];

// Leaves equal text alone, so that a selection survives and a screen reader does not repeat it.
function setText(element, value) {
  if (element.textContent !== String(value)) element.textContent = value;
}

// Gives `parent` a child for each item. Children are reused, which keeps focus and scrolling.
function fill(parent, template, items, draw) {
  while (parent.children.length > items.length) parent.lastElementChild.remove();
  while (parent.children.length < items.length) parent.append(template.cloneNode(true));
  [...parent.children].forEach((child, index) => draw(child, items[index]));
}

function template(name, selector = "*") {
  return $(selector, $(`#${name}-template`).content);
}

function percent(fraction) {
  if (fraction > 0 && fraction < 0.0001) return "<0.01%";
  return `${(fraction * 100).toFixed(fraction > 0 && fraction < 0.01 ? 2 : 1)}%`;
}

function clock(date) {
  const time = date.toLocaleTimeString([], { hourCycle: "h23" });
  if (date.toDateString() === new Date().toDateString()) return time;
  return `${date.toLocaleDateString([], { month: "short", day: "numeric" })} ${time}`;
}

function setTime(element, timestamp) {
  setText(element, timestamp ? clock(new Date(timestamp)) : "");
  element.dateTime = element.title = timestamp ?? "";
}

async function getJson(url) {
  const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) }).catch(() => {
    throw new Error("no response");
  });
  if (response.ok) return response.json();
  // Anything but plain text is the error page of something in between.
  const isPlain = response.headers.get("content-type")?.startsWith("text/plain");
  throw new Error((isPlain && (await response.text()).trim()) || `status ${response.status}`);
}

function recordTraffic() {
  const time = Date.now();
  const counts = (pool) => new Map(pool.upstreams.map((each) => [each.name, each.requests]));
  samples.push({ time, pools: new Map(pools.map((pool) => [pool.name, counts(pool)])) });
  // Two always stay, since a hidden tab may refresh only once a minute.
  while (samples.length > 2 && samples[0].time < time - TRAFFIC_WINDOW_MS) samples.shift();
}

function recentRequests(pool, upstream) {
  const counts = samples.map((sample) => sample.pools.get(pool.name)?.get(upstream.name) ?? 0);
  // A count that falls has started again from zero.
  const step = (count, before) => (count < before ? count : count - before);
  return sum(counts.slice(1).map((count, index) => step(count, counts[index])));
}

function describeRate(requests) {
  if (samples.length < 2) return "measuring\u2026";
  const seconds = (samples.at(-1).time - samples[0].time) / 1000;
  const span = `in the last ${Math.round(seconds)} s`;
  if (requests === 0) return `none ${span}`;
  const rate = (requests / seconds).toLocaleString([], { maximumSignificantDigits: 3 });
  return `${rate} requests/s ${span}`;
}

function describeStates(pool) {
  const counts = new Map(Object.keys(TONES).map((state) => [state, 0]));
  for (const { state } of pool.upstreams) counts.set(state, (counts.get(state) ?? 0) + 1);
  const present = [...counts].filter(([, count]) => count > 0);
  return present.map(([state, count]) => `${count} ${state}`).join(", ") || "none";
}

function poolHealth(pool) {
  const failing = pool.upstreams.filter((each) => tone(each) === "bad").length;
  if (onRing(pool).length === 0) return { tone: "bad", text: "empty" };
  return failing ? { tone: "bad", text: `${failing} failing` } : { tone: "good", text: "ok" };
}

function drawPools(current) {
  $("#pools").hidden = pools.length < 2;
  fill($("#pools"), template("pool"), pools, (button, pool) => {
    const health = poolHealth(pool);
    button.value = pool.name;
    button.setAttribute("aria-pressed", pool === current);
    setText($(".name", button), pool.name);
    setText($(".state", button), health.text);
    $(".state", button).dataset.tone = health.tone;
  });
}

function drawSummary(pool, requests) {
  setText($("#pool-name"), pool.name);
  setText($("#states"), describeStates(pool));
  setText($("#rate"), describeRate(requests));
  setText($("#key-sources"), pool.key.join(", ") + (pool.session ? `; session ${pool.session}` : ""));
  setText($("#scheme"), pool.scheme);
  setText($("#fingerprint"), pool.fingerprint);
  setText($("#on-ring"), `${onRing(pool).length} of ${pool.upstreams.length}`);
}

// The point that is `turn` of the way round, clockwise from the top.
function ringPoint(turn) {
  const angle = 2 * Math.PI * turn;
  return [RING_RADIUS * Math.sin(angle), -RING_RADIUS * Math.cos(angle)];
}

function drawRing(rows) {
  const arcs = rows.filter((row) => row.share > 0);
  let start = 0;
  fill($("#arcs"), template("arc", "g"), arcs, (group, row) => {
    const gap = arcs.length > 1 ? Math.min(0.002, row.share / 8) : 0;
    const turns = [gap, row.share / 2, row.share - gap];
    const [from, middle, to] = turns.map((turn) => ringPoint(start + turn));
    start += row.share;
    // In two halves, because one SVG arc cannot be a whole circle.
    const arc = `A ${RING_RADIUS} ${RING_RADIUS} 0 0 1`;
    $("path", group).setAttribute("d", `M ${from} ${arc} ${middle} ${arc} ${to}`);
    $("text", group).setAttribute("x", middle[0]);
    $("text", group).setAttribute("y", middle[1]);
    setText($("text", group), row.share >= SMALLEST_NUMBERED_ARC ? row.place : "");
    setText($("title", group), `${row.name}: ${percent(row.share)}`);
    group.classList.toggle("owner", row.name === (lookup?.holder ?? lookup?.order?.[0]));
  });
}

function drawUpstreams(rows) {
  const isLong = rows.length > FEW_UPSTREAMS;
  const wanted = isLong ? $("#filter").value.trim().toLowerCase() : "";
  const matches = (row) =>
    [row.name, row.address, row.state].some((text) => text.toLowerCase().includes(wanted));
  const shown = rows.filter(matches).sort(SORTS[isLong ? $("#sort").value : "listed"]);
  const widest = rows.reduce((most, row) => Math.max(most, row.share, row.traffic ?? 0), 0) || 1;
  const length = (share) => `${(100 * share) / widest}%`;

  $("#table-controls").hidden = !isLong;
  $(".scroll").classList.toggle("long", isLong);
  setText($("#shown"), isLong ? `${shown.length} of ${rows.length}` : "");
  $("#no-upstreams").hidden = shown.length > 0;
  setText($("#no-upstreams"), wanted ? "No upstream matches." : "This pool has no upstreams.");
  fill($("#upstreams"), template("upstream"), shown, (line, row) => {
    line.dataset.tone = $(".state", line).dataset.tone = row.tone;
    setText($(".place", line), row.place);
    setText($(".name", line), row.name);
    setText($(".address", line), row.address === row.name ? "" : row.address);
    $("th", line).title = row.resolved.join(", ");
    setText($(".state", line), row.state);
    setText($(".weight", line), row.weight);
    setText($(".share", line), percent(row.share));
    setText($(".traffic", line), row.traffic === null ? "\u2013" : percent(row.traffic));
    $(".bar", line).style.width = length(row.traffic ?? 0);
    $(".tick", line).style.left = length(row.share);
    $(".tick", line).hidden = row.share === 0;
    const queued = row.queued > 0 ? ` + ${row.queued} queued` : "";
    setText($(".in-flight", line), `${row.in_flight}${queued}`);
    setTime($("time", line), row.last_failure?.time);
    setText($(".reason", line), row.last_failure?.reason ?? "");
  });
  drawSessions(shown);
}

function counted(count, noun) {
  return `${count.toLocaleString()} ${noun}${count === 1 ? "" : "s"}`;
}

function describeTies({ sessions }) {
  const used = ["pinned", "tagged", "held"].filter((kind) => sessions[kind].last_used);
  const parts = used.map((kind) => {
    const { requests, last_used } = sessions[kind];
    return `${counted(requests, `${kind} request`)}, last used ${clock(new Date(last_used))}`;
  });
  if (sessions.held_keys > 0) parts.unshift(`${counted(sessions.held_keys, "key")} held`);
  return parts.join("; ");
}

function describeDrain({ drain }) {
  if (!drain) return "";
  if (drain.quiet) return "Drained and quiet.";
  const pins = drain.pins_expire ? ` The last pin can expire at ${clock(new Date(drain.pins_expire))}.` : "";
  return `Draining, and not quiet before ${clock(new Date(drain.quiet_at))}.${pins}`;
}

function drawSessions(rows) {
  const shown = rows.filter((row) => row.drain || describeTies(row));
  shown.sort((a, b) => Boolean(b.drain) - Boolean(a.drain));
  $("#session-section").hidden = shown.length === 0;
  fill($("#sessions"), template("session"), shown, (item, row) => {
    setText($(".name", item), row.name);
    setText($(".drain", item), describeDrain(row));
    setText($(".ties", item), describeTies(row));
  });
}

function drawChanges(pool) {
  $("#no-changes").hidden = pool.changes.length > 0;
  fill($("#changes"), template("change"), pool.changes, (item, change) => {
    setTime($("time", item), change.time);
    setText($(".cause", item), change.cause);
    setText($(".moved", item), `${percent(change.moved)} of keys moved`);
    setText($(".what", item), change.upstreams);
  });
}

function describeLookup() {
  if (lookup?.error) return `The lookup failed: ${lookup.error}`;
  if (!lookup?.order) return "";
  if (lookup.holder) return `It is held on ${lookup.holder}. Once it is let go, to the first of these:`;
  if (lookup.order.length === 0) return "Nowhere: no upstream is on the ring.";
  return "To the first of these, and to the next if that fails:";
}

function drawLookup() {
  setText($("#answer"), describeLookup());
  fill($("#order"), template("order"), lookup?.order ?? [], setText);
}

function draw() {
  const pool = currentPool();
  $("main").hidden = !pool;
  if (!pool) return;
  // A result on show follows the ring.
  const isOutdated = lookup?.pool !== pool.name || lookup.fingerprint !== pool.fingerprint;
  if (lookup && isOutdated) lookUp(lookup.key);

  const requests = pool.upstreams.map((upstream) => recentRequests(pool, upstream));
  const total = sum(requests);
  const rows = pool.upstreams.map((upstream, index) => ({
    ...upstream,
    place: index + 1,
    tone: tone(upstream),
    traffic: total > 0 ? requests[index] / total : null,
  }));
  drawPools(pool);
  drawSummary(pool, total);
  drawRing(rows);
  drawUpstreams(rows);
  drawChanges(pool);
  drawLookup();
}

async function lookUp(key) {
  const { name, fingerprint } = currentPool();
  // A slow response lands in its own object, and so cannot replace a later one.
  const asked = { key, pool: name, fingerprint };
  lookup = asked;
  try {
    const found = await getJson(`api/lookup?${new URLSearchParams({ key, pool: name })}`);
    asked.order = found.order;
    asked.holder = found.held ? found.upstream : null;
  } catch (error) {
    asked.error = error.message;
  }
  draw();
}

function drawReachability(error) {
  document.body.classList.toggle("stale", Boolean(error));
  document.title = error ? "ringway (unreachable)" : "ringway";
  $("#unreachable").hidden = !error;
  if (!error) return;
  const age = updatedAt ? ` What is shown is from ${clock(updatedAt)}.` : "";
  setText($("#unreachable"), `Cannot reach ringway (${error.message}).${age} Still trying.`);
}

function accept(status) {
  pools = status.pools;
  updatedAt = new Date();
  recordTraffic();
  setText($("#version"), status.version);
  setText($("#updated"), `Updated ${clock(updatedAt)}`);
  $("#config-error").hidden = !status.config_error;
  setText($("#config-error pre"), status.config_error ?? "");
  const dnsErrors = new Set(pools.flatMap((pool) => pool.dns_errors.map(describeDnsError)));
  $("#dns-errors").hidden = dnsErrors.size === 0;
  setText($("#dns-errors pre"), [...dnsErrors].join("\n"));
  const stale = pools.flatMap(describeStaleCopies);
  $("#stale-copies").hidden = stale.length === 0;
  setText($("#stale-copies pre"), stale.join("\n"));
  draw();
}

function describeStaleCopies(pool) {
  const affected = pool.upstreams.filter((upstream) => upstream.stale || upstream.stale_keys > 0);
  return affected.map(({ name, stale, stale_keys: keys }) => {
    const what = stale ? "unused until it is emptied and cleared" : `${keys} to rewrite`;
    return `${name} in pool ${pool.name}: ${what}`;
  });
}

async function refresh() {
  try {
    accept(await getJson("api/pools"));
    drawReachability(null);
  } catch (error) {
    // It may come back as a new process, with new counts.
    samples = [];
    drawReachability(error);
  }
  setTimeout(refresh, REFRESH_MS);
}

$("#pools").addEventListener("click", (event) => {
  const button = event.target.closest("button");
  if (!button) return;
  chosenPool = button.value;
  history.replaceState(null, "", `#${new URLSearchParams({ pool: chosenPool })}`);
  draw();
});
$("#lookup").addEventListener("submit", (event) => {
  event.preventDefault();
  if ($("#key").value) lookUp($("#key").value);
});
$("#key").addEventListener("input", () => {
  // The result on show was for another key.
  lookup = null;
  draw();
});
$("#table-controls").addEventListener("input", draw);
refresh();
