// One instance of an application that keeps its sessions to itself.
// Usage: node servers.js APP NAME PORT

const { randomUUID } = require("node:crypto");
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
  llm,
  counter,
};
APPS[app]().listen(Number(port), "127.0.0.1");
