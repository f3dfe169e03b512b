// Prints each venue's best prices on an underlying from the daemon's socket, with nothing but Node.js.
//
//     node examples/best_prices.js AAPL

const net = require("node:net");
const readline = require("node:readline");

const underlying = process.argv[2];
if (!underlying) {
  console.error("usage: node best_prices.js UNDERLYING");
  process.exit(2);
}

function giveUp(reason) {
  console.log(`every book is stale: ${reason}`);
  process.exit(1);
}

const socket = net.connect(process.env.ITTOD_SOCKET ?? "/run/ittod/ittod.sock");
socket.on("error", (error) => giveUp(error.message));
socket.on("close", () => giveUp("the daemon has gone"));
// The daemon sends a heartbeat after each quiet second, so a longer silence means that it hangs.
socket.setTimeout(5000, () => giveUp("the daemon is silent"));
socket.write(JSON.stringify({ op: "subscribe", underlyings: [underlying], depth: 1 }) + "\n");

// A level is [price, size, number of orders]. Prices are strings, so they stay exact.
const bestPrice = (levels) => (levels.length ? levels[0][0] : "-");

readline.createInterface({ input: socket }).on("line", (line) => {
  const record = JSON.parse(line); // This rounds recv_ts, which is too large for a JavaScript number.
  switch (record.type) {
    case "book":
      console.log(record.venue, record.symbol, bestPrice(record.bids), bestPrice(record.asks), record.stale ? "stale" : "fresh");
      break;
    case "channel":
      console.log(`${record.channel} is ${record.state}${record.stale ? ", so its books are stale" : ""}`);
      break;
    case "reset":
      console.log(`${record.channel} has new books; forget the earlier ones`);
      break;
    case "error":
      giveUp(record.message);
  }
});
