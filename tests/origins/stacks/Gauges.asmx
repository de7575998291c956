<%@ WebService Language="C#" Class="Gauges" %>
// River gauges by ASP.NET: as an array, as a DataSet, and as XML in a string.
using System.Data;
using System.Linq;
using System.Web.Services;

public class Gauge
{
    public int Number;
    public double Y;
    public double X;
}

[WebService(Namespace = "urn:gauges")]
public class Gauges
{
    [WebMethod]
    public Gauge[] InBox(double arg0, double arg1, double arg2, double arg3)
    {
        return Enumerable.Range(1, 1500)
            .Select(n => new Gauge { Number = n, Y = (450000 + n * 7919 % 20000) / 1e4, X = (50000 + n * 10477 % 30000) / 1e4 })
            .Where(it => arg0 <= it.Y && it.Y <= arg2 && arg1 <= it.X && it.X <= arg3)
            .ToArray();
    }

    [WebMethod]
    public DataSet TableInBox(double arg0, double arg1, double arg2, double arg3)
    {
        var set = new DataSet("Survey");
        var table = set.Tables.Add("Table1");
        table.Columns.AddRange(new[] { "Number", "Y", "X" }.Select(name => new DataColumn(name, typeof(double))).ToArray());
        foreach (var gauge in InBox(arg0, arg1, arg2, arg3))
        {
            table.Rows.Add(gauge.Number, gauge.Y, gauge.X);
        }
        return set;
    }

    [WebMethod]
    public string TextInBox(double arg0, double arg1, double arg2, double arg3)
    {
        return TableInBox(arg0, arg1, arg2, arg3).GetXml();
    }
}
