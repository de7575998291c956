// Serves the current folder with ASP.NET on a loopback port, one request at a time.
using System;
using System.IO;
using System.Net;
using System.Web;
using System.Web.Hosting;

public class AspNetHost : MarshalByRefObject
{
    public void Serve(string port)
    {
        var listener = new HttpListener { Prefixes = { $"http://127.0.0.1:{port}/" } };
        listener.Start();
        Console.WriteLine("ready");
        while (true)
        {
            HttpRuntime.ProcessRequest(new Exchange(listener.GetContext()));
        }
    }

    static void Main(string[] arguments)
    {
        var host = ApplicationHost.CreateApplicationHost(typeof(AspNetHost), "/", Environment.CurrentDirectory);
        ((AspNetHost)host).Serve(arguments[0]);
    }
}

class Exchange : SimpleWorkerRequest
{
    readonly HttpListenerRequest request;
    readonly HttpListenerResponse response;
    readonly MemoryStream reply = new MemoryStream();

    public Exchange(HttpListenerContext context) : base(context.Request.Url.AbsolutePath.Substring(1), "", null)
    {
        request = context.Request;
        response = context.Response;
    }

    public override string GetHttpVerbName() => request.HttpMethod;
    public override string GetKnownRequestHeader(int index) => request.Headers[GetKnownRequestHeaderName(index)];
    public override string GetUnknownRequestHeader(string name) => request.Headers[name];
    public override string[][] GetUnknownRequestHeaders() => new[] { new[] { "SOAPAction", request.Headers["SOAPAction"] } };
    public override int ReadEntityBody(byte[] buffer, int size) => request.InputStream.Read(buffer, 0, size);
    public override void SendStatus(int code, string description) => response.StatusCode = code;
    public override void SendResponseFromMemory(byte[] data, int length) => reply.Write(data, 0, length);
    public override void SendKnownResponseHeader(int index, string value) => SendUnknownResponseHeader(GetKnownResponseHeaderName(index), value);

    public override void SendUnknownResponseHeader(string name, string value)
    {
        if (name == "Content-Type" || name == "Cache-Control")
        {
            response.AddHeader(name, value);
        }
    }

    public override void EndOfRequest()
    {
        response.KeepAlive = false;
        response.Close(reply.ToArray(), true);
    }
}
