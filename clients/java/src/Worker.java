import static java.util.concurrent.TimeUnit.MILLISECONDS;

import aega.v1.AskOutcome;
import aega.v1.AskRequest;
import aega.v1.AskResponse;
import aega.v1.GetStudyRequest;
import aega.v1.Output;
import aega.v1.RenewLeasesRequest;
import aega.v1.TellRequest;
import aega.v1.Vector;
import com.google.common.primitives.Doubles;
import io.grpc.StatusRuntimeException;
import java.lang.management.ManagementFactory;
import java.util.UUID;
import java.util.concurrent.Executors;
import java.util.concurrent.ScheduledExecutorService;

/** Evaluates a study's points one at a time, until it is finished. */
public final class Worker {
  private static final int MAX_REASON_LENGTH = 4000;

  private final String name = "java@" + ManagementFactory.getRuntimeMXBean().getName();
  private final ScheduledExecutorService timer = Executors.newSingleThreadScheduledExecutor();
  private final Connection server;
  private final String study;

  private Worker(Connection server, String study) {
    this.server = server;
    this.study = study;
  }

  public static void main(String[] args) {
    try {
      boolean insecure = args.length == 3 && args[2].equals("--insecure");
      if (args.length != 2 && !insecure) {
        throw new IllegalArgumentException("usage: java -jar worker.jar HOST:PORT STUDY [--insecure]");
      }
      new Worker(new Connection(args[0], insecure), args[1]).runUntilFinished();
      System.exit(0);
    } catch (StatusRuntimeException error) {
      var cause = error.getCause() == null ? "" : " (" + error.getCause() + ")";
      System.err.println("Error: " + error.getStatus().getDescription() + cause);
      System.exit(1);
    } catch (Throwable error) { // Also an Error, or the timer's thread would keep the process alive.
      System.err.println("Error: " + error + (error.getCause() == null ? "" : " (" + error.getCause() + ")"));
      System.exit(1);
    }
  }

  private void runUntilFinished() throws InterruptedException {
    // A single attempt, so that a wrong address or token shows at once.
    var get = GetStudyRequest.newBuilder().setStudy(study).build();
    var description = server.createStub(10_000).getStudy(get).getStudy();
    String uid = description.getUid();
    Variables.initialize(description.getSettings().getVariablesList());
    var ask = AskRequest.newBuilder().setStudy(study).setStudyUid(uid).setWorker(name).setCount(1);

    while (true) {
      ask.setRequestId(UUID.randomUUID().toString());
      AskResponse reply = server.callWithRetry(stub -> stub.ask(ask.build()));
      if (reply.getSuperseded()) {
        throw new IllegalStateException("study " + study + " was revised: start the worker again for the new revision");
      }
      if (reply.getOutcome() == AskOutcome.ASK_OUTCOME_FINISHED) {
        return;
      }
      if (reply.getOutcome() == AskOutcome.ASK_OUTCOME_WAIT) {
        Thread.sleep((long) (1000 * reply.getWaitSeconds()));
        continue;
      }

      long period = (long) Math.ceil(1000 * reply.getLeaseSeconds() / 3);
      var renewal = timer.scheduleAtFixedRate(() -> renewLease(uid, reply, period), period, period, MILLISECONDS);
      var tell = simulate(Doubles.toArray(reply.getXList()));
      renewal.cancel(false);
      tell.setStudy(study).setStudyUid(uid).setWorker(name).addAllIds(reply.getIdsList()).addAllX(reply.getXList());
      server.callWithRetry(stub -> stub.tell(tell.build()));
    }
  }

  private void renewLease(String uid, AskResponse point, long timeoutMillis) {
    var request = RenewLeasesRequest.newBuilder()
        .setStudy(study).setStudyUid(uid).setWorker(name).addAllIds(point.getIdsList());
    try {
      server.createStub(timeoutMillis).renewLeases(request.build());
    } catch (StatusRuntimeException ignored) {
      // A missed renewal is no reason to stop: a late result still counts.
    }
  }

  private TellRequest.Builder simulate(double[] x) {
    try {
      Answer answer = Simulator.evaluate(x);
      if (answer.residuals().length == 0 && answer.outputs().isEmpty() && !Double.isFinite(answer.value())) {
        return buildFailure("evaluate returned " + answer.value());
      }
      var tell = TellRequest.newBuilder()
          .addValues(answer.value())
          .addAllConstraints(Doubles.asList(answer.constraints()));
      if (!Double.isNaN(answer.standardError())) {
        tell.addStandardErrors(answer.standardError());
      }
      if (answer.residuals().length > 0) {
        tell.addResiduals(buildVector(answer.residuals()));
      }
      answer.outputs().forEach((name, value) -> tell.addOutputs(buildOutput(name, value)));
      return tell;
    } catch (Exception error) {
      return buildFailure(server.redactToken(error.toString()));
    }
  }

  private static Output.Builder buildOutput(String name, Object value) {
    var output = Output.newBuilder().setName(name);
    return value instanceof double[] numbers
        ? output.addVectors(buildVector(numbers))
        : output.addNumbers(((Number) value).doubleValue());
  }

  private static Vector.Builder buildVector(double[] numbers) {
    return Vector.newBuilder().addAllValues(Doubles.asList(numbers));
  }

  private static TellRequest.Builder buildFailure(String reason) {
    return TellRequest.newBuilder()
        .addValues(Double.NaN)
        .addReasons(reason.substring(0, Math.min(reason.length(), MAX_REASON_LENGTH)));
  }
}
