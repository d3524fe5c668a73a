// Chargers' connections by ocpp-rpc, steered by one JSON object a line on standard input.
const { RPCClient, createRPCError } = require("ocpp-rpc");

const clients = new Map();
const replies = new Map();
const say = (event) => console.log(JSON.stringify(event));
let calls = 0;

const commands = {
  async connect({ name, options }) {
    if (options.wsOpts?.ca) options.wsOpts.ca = Buffer.from(options.wsOpts.ca);
    const client = new RPCClient({ identity: name, reconnect: false, ...options });
    clients.set(name, client);
    client.on("strictValidationFailure", ({ error }) => say({ name, invalid: error.message }));
    client.on("badMessage", ({ error }) => say({ name, invalid: error.message }));
    client.handle(async ({ method, params }) => {
      const reply = await new Promise((resolve) => {
        replies.set(++calls, resolve);
        say({ name, call: calls, method, params });
      });
      if (reply === null) throw createRPCError("NotImplemented");
      return reply;
    });
    await client.connect();
  },
  call: ({ name, method, params }) => clients.get(name).call(method, params),
  raw: ({ name, text }) => clients.get(name).sendRaw(text),
  close: ({ name }) => clients.get(name).close({ force: true }),
  reply: ({ call, result }) => replies.get(call)(result),
};

const lines = require("readline").createInterface({ input: process.stdin });
lines.on("close", () => process.exit());
lines.on("line", async (line) => {
  const command = JSON.parse(line);
  try {
    say({ done: command.number, result: await commands[command.do](command) });
  } catch (error) {
    say({ done: command.number, error: `${error.code ?? error.rpcErrorCode}: ${error.message}` });
  }
});
