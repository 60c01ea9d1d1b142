import java.time.Duration;
import org.apache.flink.api.common.eventtime.WatermarkStrategy;
import org.apache.flink.api.common.functions.OpenContext;
import org.apache.flink.api.common.functions.RichFlatMapFunction;
import org.apache.flink.api.common.functions.RichMapFunction;
import org.apache.flink.api.common.serialization.SimpleStringEncoder;
import org.apache.flink.api.common.state.StateTtlConfig;
import org.apache.flink.api.common.state.ValueState;
import org.apache.flink.api.common.state.ValueStateDescriptor;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.api.java.tuple.Tuple2;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.connector.file.sink.FileSink;
import org.apache.flink.connector.file.src.FileSource;
import org.apache.flink.connector.file.src.reader.TextLineInputFormat;
import org.apache.flink.core.fs.Path;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.ObjectMapper;
import org.apache.flink.streaming.api.environment.StreamExecutionEnvironment;
import org.apache.flink.util.Collector;

/** FlinkPeer input output: keeps the first line of each id, by keyed state with a TTL. */
public class FlinkPeer {
  public static class WithId extends RichMapFunction<String, Tuple2<String, String>> {
    private transient ObjectMapper json;

    @Override
    public void open(OpenContext context) {
      json = new ObjectMapper();
    }

    @Override
    public Tuple2<String, String> map(String line) throws Exception {
      return Tuple2.of(json.readTree(line).get("id").asText(), line);
    }
  }

  public static class FirstSeen extends RichFlatMapFunction<Tuple2<String, String>, String> {
    private transient ValueState<Boolean> seen;

    @Override
    public void open(OpenContext context) {
      ValueStateDescriptor<Boolean> descriptor = new ValueStateDescriptor<>("seen", Types.BOOLEAN);
      descriptor.enableTimeToLive(StateTtlConfig.newBuilder(Duration.ofMinutes(10)).build());
      seen = getRuntimeContext().getState(descriptor);
    }

    @Override
    public void flatMap(Tuple2<String, String> event, Collector<String> out) throws Exception {
      if (seen.value() != null) return;
      seen.update(true);
      out.collect(event.f1);
    }
  }

  public static void main(String[] args) throws Exception {
    Configuration config = new Configuration();
    config.setString("execution.checkpointing.interval", "10 s");
    config.setString("execution.checkpointing.dir", "file://" + args[1] + "_checkpoint");
    config.setString("pipeline.object-reuse", "true");
    config.setString("rest.bind-address", "127.0.0.1");
    config.setString("jobmanager.bind-host", "127.0.0.1");
    config.setString("taskmanager.bind-host", "127.0.0.1");
    StreamExecutionEnvironment env = StreamExecutionEnvironment.createLocalEnvironment(2, config);
    env.fromSource(FileSource.forRecordStreamFormat(new TextLineInputFormat(), new Path(args[0])).build(), WatermarkStrategy.noWatermarks(), "events")
        .map(new WithId())
        .keyBy(event -> event.f0, Types.STRING)
        .flatMap(new FirstSeen())
        .sinkTo(FileSink.forRowFormat(new Path(args[1]), new SimpleStringEncoder<String>()).build());
    env.execute();
  }
}
