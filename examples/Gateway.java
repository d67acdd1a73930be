// A price gateway for one currency pair, in Java 17 with no library. docs/stream.md explains it.
//
//   java examples/Gateway.java http://127.0.0.1:8000 USDCAD acme,bank,0.2 zenith,fast
//
// Each client is NAME[,TIER[,MARKUP_BP]]. The token, if any, is read from LASTLOOK_TOKEN.
// Lines on standard input stand in for your market data and your clients' requests:
//
//   tick MID [SPREAD_BP]                             prints every client's prices
//   volatility BP                                    for a model with a volatility axis
//   trade CLIENT ID bid|ask SIZE PRICE [AGE_MS]      prints the decision, at the latest mid
//   decided CLIENT ID bid|ask SIZE PRICE FILL|REASON records what your own pricer did
//
// In a trial's arm "outside" a tick prints no prices, since your own pricer quotes and decides.

import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.math.BigDecimal;
import java.math.MathContext;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpResponse;
import java.nio.charset.StandardCharsets;
import java.time.Duration;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import java.util.StringJoiner;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.Executors;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.TimeoutException;
import java.util.concurrent.locks.LockSupport;

public class Gateway {
    // The server answers at least every WAIT, so a longer silence means that it is lost.
    static final Duration WAIT = Duration.ofSeconds(1);
    static final Duration TIMEOUT = Duration.ofSeconds(2);
    static final Duration RETRY_PAUSE = Duration.ofMillis(100);
    static final Duration RETRY_TRADES_FOR = Duration.ofSeconds(30);
    static final int BID = 1, ASK = -1;

    record Client(String name, String tier, double markupBp) {
        static Client parse(String text) {
            String[] parts = text.split(",");
            String tier = parts.length > 1 && !parts[1].isEmpty() ? parts[1] : null;
            return new Client(parts[0], tier, parts.length > 2 ? Double.parseDouble(parts[2]) : 0);
        }

        Map<String, Object> keys() {
            return Json.object("client", name, "tier", tier, "markup_bp", markupBp);
        }
    }

    /** One client's offsets by size. NaN is a side that is not quoted. */
    record Ladder(String client, double[] bidBp, double[] askBp,
                  double[] marginBp, double minSpreadBp, double minOffsetBp) {

        /** For a model with [market]: the offsets when margins are `width` times the usual. */
        Ladder at(double width) {
            double[] bids = bidBp.clone(), asks = askBp.clone();
            double leastBid = minOffsetBp, leastAsk = minOffsetBp;
            for (int size = 0; size < bids.length; size++) {
                double gain = (width - 1) * marginBp[size];
                double lacking = (minSpreadBp - bids[size] - asks[size]) / 2;
                if (lacking > gain) gain = lacking; // never so if a side is NaN
                bids[size] = leastBid = Math.max(bids[size] + gain, leastBid);
                asks[size] = leastAsk = Math.max(asks[size] + gain, leastAsk);
            }
            return new Ladder(client, bids, asks, marginBp, minSpreadBp, minOffsetBp);
        }
    }

    /** One answer of the offsets route, and the volatility that it was asked for. */
    record Offsets(String state, long sequence, boolean isLong, BigDecimal tick,
                   double ticksPerUnit, boolean roundsOutward, List<Ladder> ladders,
                   Map<?, ?> market, Double volatilityBp, double[] sizes, String arm) {

        static Offsets of(Map<?, ?> answer, Double volatilityBp) {
            var ladders = new ArrayList<Ladder>();
            for (Object each : (List<?>) answer.get("clients")) {
                var keys = (Map<?, ?>) each;
                ladders.add(new Ladder((String) keys.get("client"),
                        numbers(keys.get("bid_offset_bp")), numbers(keys.get("ask_offset_bp")),
                        numbers(keys.get("margin_bp")), number(keys.get("min_spread_bp"), 0),
                        number(keys.get("min_offset_bp"), Double.NEGATIVE_INFINITY)));
            }
            var inventory = (BigDecimal) answer.get(
                    answer.containsKey("priced_inventory") ? "priced_inventory" : "inventory");
            var tick = ((BigDecimal) answer.get("tick")).stripTrailingZeros();
            return new Offsets((String) answer.get("state"),
                    ((BigDecimal) answer.get("sequence")).longValue(), inventory.signum() > 0, tick,
                    BigDecimal.ONE.divide(tick, MathContext.DECIMAL128).doubleValue(),
                    answer.get("rounding").equals("outward"), ladders,
                    (Map<?, ?>) answer.get("market"), volatilityBp, numbers(answer.get("sizes")),
                    Objects.toString(answer.get("arm"), "main"));
        }

        /** What a trade must say of the quote that it hit. */
        Map<String, Object> origin(double spreadBp) {
            return Json.object("arm", arm, "market_spread_bp", market == null ? null : spreadBp);
        }

        static double number(Object value, double ifNull) {
            return value == null ? ifNull : ((Number) value).doubleValue();
        }

        static double[] numbers(Object array) {
            return array == null ? null
                    : ((List<?>) array).stream().mapToDouble(x -> number(x, Double.NaN)).toArray();
        }

        /** One client's bids and asks. This is all the work that a tick needs. */
        Map<String, Object> prices(Ladder ladder, double mid, double spreadBp) {
            if (market != null) {
                double ratio = spreadBp / number(market.get("spread_bp"), 0);
                double width = Math.max(1 + number(market.get("follow"), 0) * (ratio - 1), 0.25);
                boolean quotes = spreadBp <= number(market.get("halt_spread_bp"), 0);
                ladder = ladder.at(quotes ? width : Double.NaN);
            }
            double[] bids = round(mid, spreadBp, ladder.bidBp, BID);
            double[] asks = round(mid, spreadBp, ladder.askBp, ASK);
            // The side that would add to the position gives way, so that no bid reaches an ask.
            uncross(isLong ? bids : asks, isLong ? asks : bids);
            return Json.object("client", ladder.client, "sequence", sequence,
                    "bid", decimals(bids, BID), "ask", decimals(asks, ASK));
        }

        /** Prices in ticks times the side's sign, so that more is always better for the client. */
        double[] round(double mid, double spreadBp, double[] offsetsBp, int sign) {
            double[] ticks = new double[offsetsBp.length];
            // No bid is above the market's ask, and no ask is below its bid.
            double most = Math.floor(mid * ticksPerUnit * (sign + spreadBp * 5e-5) + 1e-9);
            for (int size = 0; size < ticks.length; size++) {
                double exact = mid * ticksPerUnit * (sign - offsetsBp[size] * 1e-4);
                ticks[size] = roundsOutward ? Math.floor(exact + 1e-9) : -Math.floor(0.5 - exact);
                if (market != null) ticks[size] = Math.min(ticks[size], most);
            }
            return ticks;
        }

        static void uncross(double[] givingWay, double[] other) {
            double bound = Double.POSITIVE_INFINITY;
            for (double ticks : other) {
                if (!Double.isNaN(ticks)) bound = Math.min(bound, -ticks - 1);
            }
            for (int size = 0; size < givingWay.length; size++) {
                givingWay[size] = Math.min(givingWay[size], bound); // NaN stays NaN
            }
        }

        List<BigDecimal> decimals(double[] signedTicks, int sign) {
            var prices = new ArrayList<BigDecimal>();
            for (double ticks : signedTicks) {
                prices.add(Double.isNaN(ticks)
                        ? null : tick.multiply(BigDecimal.valueOf(sign * (long) ticks)));
            }
            return prices;
        }
    }

    final HttpClient http = HttpClient.newBuilder().version(HttpClient.Version.HTTP_1_1).build();
    final Map<String, Client> clients = new LinkedHashMap<>();
    final String bookUrl;
    volatile Offsets offsets; // null while the server is lost, and then nothing is quoted
    volatile Offsets lastKnown;
    volatile Double volatilityBp;
    Double mid;
    double spreadBp = Double.NaN; // without one, a model with [market] is not quoted
    /** The arm and the market's spread behind each recent price. */
    final Map<String, Map<String, Object>> origins = new LinkedHashMap<>(16, 0.75f, true) {
        protected boolean removeEldestEntry(Map.Entry<String, Map<String, Object>> eldest) {
            return size() > 100_000;
        }
    };

    Gateway(String server, String model, List<Client> streamed) {
        bookUrl = server + "/v1/books/" + model;
        streamed.forEach(client -> clients.put(client.name, client));
    }

    /** Keeps `offsets` current for ever, with one waiting call at a time. */
    void follow() {
        var list = clients.values().stream().map(Client::keys).toList();
        String lastFault = null;
        while (true) {
            Offsets last = offsets;
            Double volatility = volatilityBp;
            // A new volatility changes the offsets but not the state, so do not wait then.
            boolean mayWait = last != null && Objects.equals(last.volatilityBp, volatility);
            var request = Json.object("clients", list, "volatility_bp", volatility,
                    "after", mayWait ? last.state : null, "wait_s", WAIT.toSeconds());
            try {
                var answer = post("/offsets", request, WAIT.plus(TIMEOUT));
                if (answer.statusCode() != 200) throw new IOException(answer.body());
                var keys = (Map<?, ?>) new Json(answer.body()).read();
                offsets = lastKnown = Offsets.of(keys, volatility);
                if (last == null) print(Json.object("quoting", true));
                lastFault = null;
            } catch (IOException | RuntimeException fault) {
                offsets = null;
                if (!fault.toString().equals(lastFault)) {
                    print(Json.object("quoting", false, "why", fault.toString()));
                }
                lastFault = fault.toString();
                pause();
            }
        }
    }

    void onTick(double newMid, double newSpreadBp) {
        if (!(newMid > 0 && Double.isFinite(newMid)) || newSpreadBp < 0) {
            throw new NumberFormatException("bad tick");
        }
        mid = newMid;
        spreadBp = newSpreadBp;
        Offsets now = offsets; // read once, so that all the prices come from one state
        var prices = new ArrayList<Map<String, Object>>();
        boolean quotes = now != null && !now.arm.equals("outside");
        var origin = quotes ? now.origin(spreadBp) : null;
        for (Ladder ladder : quotes ? now.ladders : List.<Ladder>of()) {
            var own = now.prices(ladder, mid, spreadBp);
            prices.add(own);
            for (String side : List.of("bid", "ask")) {
                var byRung = (List<?>) own.get(side);
                for (int rung = 0; rung < byRung.size(); rung++) {
                    if (byRung.get(rung) instanceof BigDecimal price) {
                        origins.put(quoteKey(ladder.client, side, rung, price), origin);
                    }
                }
            }
        }
        print(Json.object("mid", newMid, "arm", now == null ? null : now.arm, "prices", prices));
    }

    static String quoteKey(String client, String side, long rung, BigDecimal price) {
        return client + " " + side + " " + rung + " " + price.stripTrailingZeros();
    }

    /** A trade as it stands when it arrives. Every retry sends exactly this. */
    Map<String, Object> tradeRequest(String[] words) {
        Offsets now = lastKnown;
        var request = clients.get(words[1]).keys();
        request.putAll(Json.object("request_id", words[2], "side", words[3],
                "size", new BigDecimal(words[4]), "price", new BigDecimal(words[5]), "mid", mid,
                "volatility_bp", now == null ? volatilityBp : now.volatilityBp));
        if (words[0].equals("decided")) {
            boolean filled = Character.isDigit(words[6].charAt(0));
            request.putAll(Json.object("arm", "outside", "decided", filled
                    ? Json.object("accepted", true, "fill_price", new BigDecimal(words[6]))
                    : Json.object("accepted", false, "reason", words[6])));
            return request;
        }
        if (words.length > 6) request.put("quote_age_ms", new BigDecimal(words[6]));
        if (now != null) {
            double size = Double.parseDouble(words[4]);
            long rung = Arrays.stream(now.sizes).filter(each -> each < size - 1e-10).count();
            String key = quoteKey(words[1], words[3], rung, new BigDecimal(words[5]));
            request.putAll(origins.getOrDefault(key, now.origin(spreadBp)));
        }
        return request;
    }

    /** A retry is safe: the server answers a known request_id with its first decision. */
    void trade(Map<String, Object> request) {
        long deadline = System.nanoTime() + RETRY_TRADES_FOR.toNanos();
        Object outcome = "unknown: look for this request_id in the journal before you answer";
        while (System.nanoTime() - deadline < 0) {
            try {
                var answer = post("/trades", request, TIMEOUT);
                if (answer.statusCode() < 500 && answer.statusCode() != 408) {
                    outcome = new Json(answer.body()).read();
                    break;
                }
            } catch (IOException | RuntimeException noAnswer) {
                // The trade may or may not have been stored, and only a retry can tell.
            }
            pause();
        }
        print(Json.object("request_id", request.get("request_id"), "answer", outcome));
    }

    HttpResponse<String> post(String route, Object body, Duration timeout) throws IOException {
        var request = HttpRequest.newBuilder(URI.create(bookUrl + route))
                .timeout(timeout)
                .header("Content-Type", "application/json")
                .POST(HttpRequest.BodyPublishers.ofString(Json.write(body)));
        String token = System.getenv("LASTLOOK_TOKEN");
        if (token != null) request.header("Authorization", "Bearer " + token.strip());
        var answer = http.sendAsync(request.build(), HttpResponse.BodyHandlers.ofString());
        try { // the request's own timeout covers only the answer's headers
            return answer.get(timeout.toMillis(), TimeUnit.MILLISECONDS);
        } catch (ExecutionException | TimeoutException | InterruptedException fault) {
            answer.cancel(true);
            throw new IOException(fault.getCause() == null ? fault : fault.getCause());
        }
    }

    static void pause() {
        LockSupport.parkNanos(RETRY_PAUSE.toNanos());
    }

    static void print(Object value) {
        System.out.println(Json.write(value));
    }

    public static void main(String[] arguments) throws IOException {
        if (arguments.length < 3) {
            System.err.println("Usage: java Gateway.java URL MODEL NAME[,TIER[,MARKUP_BP]]...");
            System.exit(2);
        }
        var clients = List.of(arguments).subList(2, arguments.length).stream().map(Client::parse);
        var gateway = new Gateway(arguments[0], arguments[1], clients.toList());
        var follower = new Thread(gateway::follow);
        follower.setDaemon(true);
        follower.start();

        var traders = Executors.newCachedThreadPool(); // so that no trade holds up a tick
        var input = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        for (String line; (line = input.readLine()) != null; ) {
            String[] words = line.strip().split("\\s+");
            try {
                switch (words[0]) {
                    case "tick" -> gateway.onTick(Double.parseDouble(words[1]),
                            words.length > 2 ? Double.parseDouble(words[2]) : Double.NaN);
                    case "volatility" -> gateway.volatilityBp = Double.valueOf(words[1]);
                    case "trade", "decided" -> {
                        var request = gateway.tradeRequest(words);
                        traders.execute(() -> gateway.trade(request));
                    }
                    default -> throw new IllegalArgumentException();
                }
            } catch (RuntimeException badLine) {
                System.err.println("Cannot read \"" + line + "\". See the top of Gateway.java.");
            }
        }
        traders.shutdown();
    }

    /** Just enough JSON for this file. A real gateway would use its own library. */
    static class Json {
        final String text;
        int at;

        Json(String text) {
            this.text = text;
        }

        /** From keys and values in turn. A null value is left out. */
        static Map<String, Object> object(Object... pairs) {
            var object = new LinkedHashMap<String, Object>();
            for (int key = 0; key < pairs.length; key += 2) {
                if (pairs[key + 1] != null) object.put((String) pairs[key], pairs[key + 1]);
            }
            return object;
        }

        static String write(Object value) {
            if (value instanceof Map<?, ?> object) {
                var out = new StringJoiner(",", "{", "}");
                object.forEach((key, each) -> out.add(write(key) + ":" + write(each)));
                return out.toString();
            }
            if (value instanceof List<?> array) {
                return "[" + String.join(",", array.stream().map(Json::write).toList()) + "]";
            }
            if (value instanceof String string) {
                var out = new StringBuilder("\"");
                for (char each : string.toCharArray()) {
                    if (each == '"' || each == '\\') out.append('\\');
                    out.append(each < ' ' || each > '~' ? "\\u%04x".formatted((int) each) : each);
                }
                return out.append('"').toString();
            }
            return String.valueOf(value);
        }

        /** Reads the server's compact JSON, which has no white space. Numbers are BigDecimals. */
        Object read() {
            if (take("null")) return null;
            if (take("true")) return true;
            if (take("false")) return false;
            if (take("\"")) return restOfString();
            if (take("[")) {
                var array = new ArrayList<Object>();
                for (; !take("]"); take(",")) array.add(read());
                return array;
            }
            if (take("{")) {
                var object = new LinkedHashMap<Object, Object>();
                for (; !take("}"); take(",")) {
                    Object key = read();
                    take(":");
                    object.put(key, read());
                }
                return object;
            }
            int start = at;
            while ("+-.0123456789eE".indexOf(text.charAt(at)) >= 0) at++;
            return new BigDecimal(text.substring(start, at));
        }

        String restOfString() {
            var out = new StringBuilder();
            while (!take("\"")) {
                if (take("\\u")) {
                    out.append((char) Integer.parseInt(text, at, at += 4, 16));
                } else if (take("\\")) {
                    out.append("\"\\/\b\f\n\r\t".charAt("\"\\/bfnrt".indexOf(text.charAt(at++))));
                } else {
                    out.append(text.charAt(at++));
                }
            }
            return out.toString();
        }

        boolean take(String word) {
            if (!text.startsWith(word, at)) return false;
            at += word.length();
            return true;
        }
    }
}
