import aega.v1.StudyServiceGrpc;
import aega.v1.StudyServiceGrpc.StudyServiceBlockingStub;
import io.grpc.ManagedChannel;
import io.grpc.Metadata;
import io.grpc.Status.Code;
import io.grpc.StatusRuntimeException;
import io.grpc.netty.GrpcSslContexts;
import io.grpc.netty.NettyChannelBuilder;
import io.grpc.stub.MetadataUtils;
import java.io.File;
import java.io.IOException;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Instant;
import java.util.Set;
import java.util.concurrent.TimeUnit;
import java.util.function.Function;

/** Calls to the server, with the token and TLS that the environment names. */
final class Connection {
  private static final String LOOPBACK = "(localhost|127(\\.\\d+){3}|\\[::1\\]):\\d+";
  // UNKNOWN is how Netty reports a connection that closes just as a call starts.
  private static final Set<Code> TRANSIENT_CODES =
      Set.of(Code.UNAVAILABLE, Code.DEADLINE_EXCEEDED, Code.CANCELLED, Code.UNKNOWN, Code.RESOURCE_EXHAUSTED);

  private final ManagedChannel channel;
  private final String token;

  Connection(String address, boolean insecure) throws IOException {
    token = readToken();
    String authority = getEnvironmentVariable("AEGA_TLS_CA");
    if ((token.isEmpty() || authority.isEmpty()) && !address.matches(LOOPBACK) && !insecure) {
      throw new IOException(address + " is not loopback: set AEGA_TOKEN and AEGA_TLS_CA, or pass --insecure");
    }
    var builder = NettyChannelBuilder.forTarget(address);
    if (address.matches(LOOPBACK)) {
      builder.proxyDetector(target -> null); // A proxy cannot reach this machine's loopback.
    }
    if (authority.isEmpty()) {
      builder.usePlaintext();
    } else {
      builder.sslContext(GrpcSslContexts.forClient().trustManager(new File(authority)).build());
    }
    if (!token.isEmpty()) {
      var headers = new Metadata();
      headers.put(Metadata.Key.of("authorization", Metadata.ASCII_STRING_MARSHALLER), "Bearer " + token);
      builder.intercept(MetadataUtils.newAttachHeadersInterceptor(headers));
    }
    channel = builder.build();
  }

  /** Hides the token in a simulator's text. Java cannot remove it from its own environment. */
  String redactToken(String text) {
    return token.isEmpty() ? text : text.replace(token, "[token]");
  }

  /** A stub for one attempt, with a deadline. */
  StudyServiceBlockingStub createStub(long timeoutMillis) {
    return StudyServiceGrpc.newBlockingStub(channel).withDeadlineAfter(timeoutMillis, TimeUnit.MILLISECONDS);
  }

  /** Repeats the same call through an outage, for up to ten minutes. */
  <Reply> Reply callWithRetry(Function<StudyServiceBlockingStub, Reply> call) throws InterruptedException {
    Instant deadline = Instant.now().plusSeconds(600);
    for (long delay = 100; ; delay = Math.min(2 * delay, 5000)) {
      try {
        return call.apply(createStub(60_000));
      } catch (StatusRuntimeException error) {
        if (!TRANSIENT_CODES.contains(error.getStatus().getCode()) || Instant.now().isAfter(deadline)) {
          throw error;
        }
        System.err.println("Retrying: " + error.getMessage());
        Thread.sleep(delay);
        channel.resetConnectBackoff(); // The channel's own pauses grow to two minutes.
      }
    }
  }

  private static String readToken() throws IOException {
    String token = getEnvironmentVariable("AEGA_TOKEN");
    String file = getEnvironmentVariable("AEGA_TOKEN_FILE");
    if (token.isEmpty() && !file.isEmpty()) {
      token = new String(Files.readAllBytes(Path.of(file)), StandardCharsets.UTF_8);
    }
    token = token.strip();
    if (!token.matches("[ -~]*")) {
      throw new IOException("the token must be one line of ASCII");
    }
    return token;
  }

  private static String getEnvironmentVariable(String variable) {
    return System.getenv().getOrDefault(variable, "");
  }
}
