// Stock clients, with no second chance at a session. Usage: node clients.js KIND URL
// Each line of input is how many more to open. The reply is a JSON list with the instance that
// each client's session is then on, or its error.

const { once } = require("node:events");
const readline = require("node:readline");

const [kind, url] = process.argv.slice(2);

async function socketIo(library, transports) {
  const socket = require(library)(url, { forceNew: true, reconnection: false, ...(transports && { transports }) });
  const failed = new Promise((_, reject) => {
    for (const event of ["connect_error", "disconnect"]) socket.on(event, reject);
  });
  const { engine } = socket.io;
  const settled = [[socket, "connect"], ...(transports ? [] : [[engine, "upgrade"]])];
  await Promise.race([failed, Promise.all(settled.map(([it, event]) => new Promise((done) => it.on(event, done))))]);
  return () => Promise.race([failed, new Promise((reply) => socket.emit("who", reply))]);
}

async function login() {
  const cookies = new Map();
  const visit = async (method, path) => {
    const cookie = [...cookies].map((pair) => pair.join("=")).join("; ");
    const response = await fetch(url + path, { method, headers: { cookie } });
    for (const line of response.headers.getSetCookie()) cookies.set(...line.split(";")[0].split("=", 2));
    if (!response.ok) throw new Error(`status ${response.status}`);
    return response.text();
  };
  await visit("POST", "/login");
  return () => visit("GET", "/who");
}

async function mcp() {
  const { Client } = require("@modelcontextprotocol/sdk/client/index.js");
  const { StreamableHTTPClientTransport } = require("@modelcontextprotocol/sdk/client/streamableHttp.js");
  const client = new Client({ name: "client", version: "1" });
  await client.connect(new StreamableHTTPClientTransport(new URL(`${url}/mcp`)));
  return async () => (await client.callTool({ name: "who" })).content[0].text;
}

// Resolves with the upload and its instance, after one chunk or else after the whole file.
function upload(options) {
  const file = Buffer.from(Array.from({ length: 64_000 }, (_, index) => index % 251));
  return new Promise((resolve, onError) => {
    let instance;
    const done = () => resolve({ file, location: sending.url, instance });
    const sending = new (require("tus-js-client").Upload)(file, {
      retryDelays: null,
      ...options,
      onError,
      onAfterResponse: (_, response) => (instance = response.getHeader("X-Instance")),
      onChunkComplete: () => options.chunkSize && sending.abort().then(done),
      onSuccess: done,
    });
    sending.start();
  });
}

async function tus() {
  const { location } = await upload({ endpoint: `${url}/files`, chunkSize: 1000 });
  return async () => (await upload({ uploadUrl: location, chunkSize: 1000 })).instance;
}

// With the client's own retries. It must go on where it was, and not begin again.
async function tusRetrying() {
  const { location } = await upload({ endpoint: `${url}/files`, chunkSize: 1000 });
  const options = { endpoint: `${url}/files`, uploadUrl: location, chunkSize: 1000, retryDelays: Array(200).fill(200) };
  return async () => {
    const resumed = await upload(options);
    if (resumed.location !== location) throw new Error("it began again");
    return resumed.instance;
  };
}

async function tusParallel() {
  const metadata = { filename: "file", filetype: "application/octet-stream" };
  const options = { endpoint: `${url}/files`, parallelUploads: 4, metadata, metadataForPartialUploads: metadata };
  const { file, location } = await upload(options);
  return async () => {
    const response = await fetch(location, { method: "HEAD", headers: { "Tus-Resumable": "1.0.0" } });
    if (response.headers.get("Upload-Offset") !== String(file.length)) throw new Error(`status ${response.status}`);
    return response.headers.get("X-Instance");
  };
}

async function signalr(transportName) {
  const { HubConnectionBuilder, HttpTransportType, LogLevel } = require("@microsoft/signalr");
  const builder = new HubConnectionBuilder().configureLogging(LogLevel.None);
  const connection = builder.withUrl(`${url}/hub`, HttpTransportType[transportName]).build();
  await connection.start();
  return () => connection.invoke("who");
}

// Twenty rooms, whose members reconnect after a 1012 and after nothing else.
async function rooms(number) {
  let instance;
  const join = () => {
    const socket = new (require("ws").WebSocket)(`${url}/ws?room=${number % 20}`);
    instance = once(socket, "message").then(([name]) => String(name));
    socket.on("close", (code) => (code === 1012 ? join() : (instance = `error: closed with ${code}`)));
  };
  join();
  return () => instance;
}

const KINDS = {
  "socket.io": () => socketIo("socket.io-client"),
  "socket.io polling": () => socketIo("socket.io-client", ["polling"]),
  "socket.io-2": () => socketIo("socket.io-client-v2"),
  "socket.io-2 polling": () => socketIo("socket.io-client-v2", ["polling"]),
  "signalr WebSockets": () => signalr("WebSockets"),
  "signalr ServerSentEvents": () => signalr("ServerSentEvents"),
  "signalr LongPolling": () => signalr("LongPolling"),
  "tus parallel": tusParallel,
  "tus retrying": tusRetrying,
  login,
  mcp,
  tus,
  rooms,
};

async function main() {
  const clients = [];
  const ask = (client) => client.then((who) => who()).catch((error) => `error: ${error}`);
  for await (const line of readline.createInterface({ input: process.stdin })) {
    for (let left = Number(line); left > 0; left--) clients.push(KINDS[kind](clients.length));
    console.log(JSON.stringify(await Promise.all(clients.map(ask))));
  }
  process.exit();
}

main();
