package gauges;

import java.util.List;
import javax.jws.WebService;
import javax.xml.ws.Endpoint;
import javax.xml.ws.soap.SOAPBinding;

/** Gauges by JAX-WS: as a list and as parallel arrays, at /plain and with MTOM at /mtom. */
@WebService(targetNamespace = "urn:gauges")
public class JaxWs {
    public static class Columns {
        public int count;
        public List<Integer> number;
        public List<Double> y;
        public List<Double> x;
    }

    public List<Gauge> inBox(double south, double west, double north, double east) {
        return Gauge.inBox(south, west, north, east);
    }

    public Columns columnsInBox(double south, double west, double north, double east) {
        List<Gauge> found = Gauge.inBox(south, west, north, east);
        Columns columns = new Columns();
        columns.count = found.size();
        columns.number = found.stream().map(it -> it.number).toList();
        columns.y = found.stream().map(it -> it.y).toList();
        columns.x = found.stream().map(it -> it.x).toList();
        return columns;
    }

    public static void main(String[] arguments) {
        String base = "http://127.0.0.1:" + arguments[0];
        Endpoint.publish(base + "/plain", new JaxWs());
        Endpoint.create(SOAPBinding.SOAP11HTTP_MTOM_BINDING, new JaxWs()).publish(base + "/mtom");
        System.out.println("ready");
    }
}
