package gauges;

import java.util.List;
import java.util.stream.IntStream;

/** A river gauge, as the Java services give it. */
public class Gauge {
    public int number;
    public double y;
    public double x;
    public String river;

    static List<Gauge> inBox(double south, double west, double north, double east) {
        return IntStream.rangeClosed(1, 1500)
                .mapToObj(Gauge::numbered)
                .filter(it -> south <= it.y && it.y <= north && west <= it.x && it.x <= east)
                .toList();
    }

    private static Gauge numbered(int number) {
        Gauge gauge = new Gauge();
        gauge.number = number;
        gauge.y = (450000 + number * 7919 % 20000) / 1e4;
        gauge.x = (50000 + number * 10477 % 30000) / 1e4;
        gauge.river = "Is\u00e8re & " + number;
        return gauge;
    }
}
