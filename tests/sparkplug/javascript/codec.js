// Reads a payload on standard input: `encode` takes JSON, and `decode` gives it.
const codec = require("sparkplug-payload").get("spBv1.0");

const input = require("fs").readFileSync(0);
const plain = (_key, value) => (value && value.toNumber ? value.toNumber() : value);
process.stdout.write(
  process.argv[2] === "encode"
    ? codec.encodePayload(JSON.parse(input))
    : JSON.stringify(codec.decodePayload(input), plain),
);
