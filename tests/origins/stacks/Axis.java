package gauges;

import java.net.InetAddress;
import java.net.ServerSocket;
import org.apache.axis.configuration.XMLStringProvider;
import org.apache.axis.transport.http.SimpleAxisServer;

/** Gauges by Axis 1, in rpc/encoded with multi-references, at /axis/services/Gauges. */
public class Axis {
    private static final String DEPLOYMENT = """
        <deployment xmlns="http://xml.apache.org/axis/wsdd/"
            xmlns:java="http://xml.apache.org/axis/wsdd/providers/java" xmlns:g="urn:gauges">
          <transport name="SimpleHTTP"><requestFlow>
            <handler type="java:org.apache.axis.handlers.http.URLMapper"/>
          </requestFlow></transport>
          <service name="Gauges" provider="java:RPC">
            <parameter name="className" value="gauges.Axis"/>
            <parameter name="allowedMethods" value="inBox"/>
            <beanMapping qname="g:Gauge" languageSpecificType="java:gauges.Gauge"/>
          </service>
        </deployment>""";

    public Gauge[] inBox(double south, double west, double north, double east) {
        return Gauge.inBox(south, west, north, east).toArray(new Gauge[0]);
    }

    public static void main(String[] arguments) throws Exception {
        // It sorts a shared list for each call, which fails now and then with more than one thread.
        SimpleAxisServer server = new SimpleAxisServer();
        server.setDoThreads(false);
        server.setMyConfig(new XMLStringProvider(DEPLOYMENT));
        server.setServerSocket(new ServerSocket(Integer.parseInt(arguments[0]), 64, InetAddress.getLoopbackAddress()));
        System.out.println("ready");
        server.run();
    }
}
