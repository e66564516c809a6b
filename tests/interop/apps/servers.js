// One instance of an application that keeps its sessions to itself.
// Usage: node servers.js APP NAME PORT

const { randomBytes, randomUUID } = require("node:crypto");
const http = require("node:http");
const { text } = require("node:stream/consumers");

const [app, name, port] = process.argv.slice(2);

function socketIo(Server) {
  const server = http.createServer((_, response) => response.end("<!doctype html>"));
  const io = new Server(server, { httpCompression: { threshold: 0 } });
  io.on("connection", (socket) => socket.on("who", (reply) => reply(name)));
  return server;
}

function login() {
  const site = require("express")();
  site.use(require("express-session")({ secret: "shared", resave: false, saveUninitialized: false }));
  site.post("/login", (request, response) => {
    request.session.user = "someone";
    response.send(name);
  });
  site.get("/who", (request, response) => response.status(request.session.user ? 200 : 401).send(name));
  return http.createServer(site);
}

function mcp() {
  const { McpServer } = require("@modelcontextprotocol/sdk/server/mcp.js");
  const { StreamableHTTPServerTransport } = require("@modelcontextprotocol/sdk/server/streamableHttp.js");
  const sessions = new Map();
  return http.createServer(async (request, response) => {
    const id = request.headers["mcp-session-id"];
    let transport = sessions.get(id);
    if (!id) {
      transport = new StreamableHTTPServerTransport({
        sessionIdGenerator: randomUUID,
        onsessioninitialized: (issued) => sessions.set(issued, transport),
      });
      const server = new McpServer({ name, version: "1" });
      server.registerTool("who", {}, () => ({ content: [{ type: "text", text: name }] }));
      await server.connect(transport);
    }
    if (transport) await transport.handleRequest(request, response);
    else response.writeHead(404).end();
  });
}

function tus(relativeLocation) {
  const datastore = new (require("@tus/file-store").FileStore)({ directory: "uploads" });
  const server = new (require("@tus/server").Server)({ path: "/files", datastore, relativeLocation });
  return http.createServer((request, response) => {
    response.setHeader("X-Instance", name);
    server.handle(request, response);
  });
}

function rooms() {
  const server = http.createServer();
  const sockets = new (require("ws").WebSocketServer)({ server });
  sockets.on("connection", (socket) => socket.send(name));
  return server;
}

// A mock, after "Transport Protocols" and "Hub Protocol" in ASP.NET Core's documentation.
function signalr() {
  const END = "\x1e";
  const connections = new Map();
  const find = (request) => connections.get(new URL(request.url, "http://host").searchParams.get("id"));
  const flush = (connection) => {
    if (connection.queue.length > 0) connection.send?.(connection.queue.splice(0).join(""));
  };
  const receive = (connection, data) => {
    for (const message of String(data).split(END).slice(0, -1).map(JSON.parse)) {
      const { protocol, type, invocationId } = message;
      const reply = protocol ? {} : type === 1 ? { type: 3, invocationId, result: name } : { type: 6 };
      connection.queue.push(JSON.stringify(reply) + END);
    }
    flush(connection);
  };
  const server = http.createServer(async (request, response) => {
    const connection = find(request);
    if (request.url.startsWith("/hub/negotiate")) {
      const connectionToken = randomBytes(16).toString("base64url");
      connections.set(connectionToken, { queue: [] });
      const transports = ["WebSockets", "ServerSentEvents", "LongPolling"];
      const availableTransports = transports.map((transport) => ({ transport, transferFormats: ["Text"] }));
      response.setHeader("Content-Type", "application/json");
      response.end(JSON.stringify({ negotiateVersion: 1, connectionId: randomUUID(), connectionToken, availableTransports }));
    } else if (!connection) {
      response.writeHead(404).end("No Connection with that ID");
    } else if (request.method === "POST") {
      receive(connection, await text(request));
      response.end();
    } else if (request.headers.accept === "text/event-stream") {
      response.writeHead(200, { "Content-Type": "text/event-stream" }).write(":\r\n");
      connection.send = (data) => response.write(`data: ${data}\r\n\r\n`);
    } else if (!connection.hasPolled) {
      connection.hasPolled = true;
      response.end();
    } else {
      connection.send = (data) => {
        connection.send = null;
        response.end(data);
      };
      flush(connection);
    }
  });
  const sockets = new (require("ws").WebSocketServer)({ server, verifyClient: ({ req }) => Boolean(find(req)) });
  sockets.on("connection", (socket, request) => {
    const connection = find(request);
    connection.send = (data) => socket.send(data);
    socket.on("message", (data) => receive(connection, data));
  });
  return server;
}

// A mock of streamed chat completions, each of which is the instance's name and the turns it got.
function llm() {
  return http.createServer(async (request, response) => {
    const { messages } = JSON.parse(await text(request));
    response.writeHead(200, { "Content-Type": "text/event-stream" });
    for (const content of [name, ` ${messages.length}`]) {
      const choices = [{ index: 0, delta: { content } }];
      response.write(`data: ${JSON.stringify({ object: "chat.completion.chunk", choices })}\n\n`);
    }
    response.end("data: [DONE]\n\n");
  });
}

// Behind a cache: each response is how many times its URL has been fetched.
function counter() {
  const fetches = new Map();
  return http.createServer(({ url }, response) => {
    fetches.set(url, (fetches.get(url) ?? 0) + 1);
    response.writeHead(200, { "Cache-Control": "max-age=3600" }).end(String(fetches.get(url)));
  });
}

const APPS = {
  "socket.io": () => socketIo(require("socket.io").Server),
  "socket.io-2": () => socketIo(require("socket.io-v2")),
  tus: () => tus(false),
  "tus-relative": () => tus(true),
  login,
  mcp,
  rooms,
  signalr,
  llm,
  counter,
};
APPS[app]().listen(Number(port), "127.0.0.1");
