// One instance of a SignalR hub. Usage: signalr NAME PORT
#:sdk Microsoft.NET.Sdk.Web
#:property PublishAot=false

using Microsoft.AspNetCore.SignalR;

var builder = WebApplication.CreateBuilder();
builder.Logging.SetMinimumLevel(LogLevel.Warning);
builder.Services.AddSingleton(new Instance(args[0])).AddResponseCompression().AddSignalR();

var app = builder.Build();
app.UseResponseCompression();
app.MapGet("/", () => Results.Content("<!doctype html>", "text/html"));
app.MapHub<WhoHub>("/hub");
app.Run($"http://127.0.0.1:{args[1]}");

record Instance(string Name);

class WhoHub(Instance instance) : Hub
{
    public string Who() => instance.Name;
}
