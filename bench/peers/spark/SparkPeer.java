import static org.apache.spark.sql.functions.*;

import java.net.URI;
import java.sql.Timestamp;
import java.util.ArrayList;
import java.util.Comparator;
import java.util.Iterator;
import java.util.List;
import org.apache.spark.api.java.function.FlatMapGroupsWithStateFunction;
import org.apache.spark.api.java.function.MapFunction;
import org.apache.spark.sql.Dataset;
import org.apache.spark.sql.Encoders;
import org.apache.spark.sql.Row;
import org.apache.spark.sql.SparkSession;
import org.apache.spark.sql.streaming.GroupState;
import org.apache.spark.sql.streaming.GroupStateTimeout;
import org.apache.spark.sql.streaming.OutputMode;
import org.apache.spark.sql.streaming.StreamingQuery;
import org.apache.spark.sql.streaming.StreamingQueryListener;
import org.apache.spark.sql.streaming.Trigger;
import org.apache.spark.sql.types.StructType;

/**
 * SparkPeer job input output rows-per-batch [trigger], or SparkPeer read input output. The input is a folder or
 * kafka://host:port/topic. With a trigger, in milliseconds, it runs until it is killed. Prints a line for each batch.
 * The input of the job join is a folder that holds the folders commands and acks.
 */
public class SparkPeer {
  public static class Reading implements java.io.Serializable {
    private Timestamp ts;
    private String usr;
    private double tmp;

    public Timestamp getTs() { return ts; }
    public void setTs(Timestamp ts) { this.ts = ts; }
    public String getUsr() { return usr; }
    public void setUsr(String usr) { this.usr = usr; }
    public double getTmp() { return tmp; }
    public void setTmp(double tmp) { this.tmp = tmp; }
  }

  static Iterator<Reading> changes(String user, Iterator<Reading> unsorted, GroupState<Double> state) {
    List<Reading> readings = new ArrayList<>();
    unsorted.forEachRemaining(readings::add);
    readings.sort(Comparator.comparing(Reading::getTs));
    List<Reading> kept = new ArrayList<>();
    Double last = state.exists() ? state.get() : null;
    for (Reading reading : readings) {
      if (last == null || reading.tmp != last) kept.add(reading);
      last = reading.tmp;
    }
    state.update(last);
    return kept.iterator();
  }

  static Dataset<?> bands(Dataset<Row> input) {
    return input
        .as(Encoders.bean(Reading.class))
        .groupByKey((MapFunction<Reading, String>) Reading::getUsr, Encoders.STRING())
        .flatMapGroupsWithState(
            (FlatMapGroupsWithStateFunction<String, Reading, Double, Reading>) SparkPeer::changes,
            OutputMode.Append(),
            Encoders.DOUBLE(),
            Encoders.bean(Reading.class),
            GroupStateTimeout.NoTimeout());
  }

  static Dataset<?> job(String name, Dataset<Row> input) {
    return switch (name) {
      case "ids" -> input.withWatermark("ts", "10 minutes").dropDuplicatesWithinWatermark("id");
      case "distinct" -> input.dropDuplicates("id");
      case "windows" -> input
          .withWatermark("ts", "10 seconds")
          .groupBy(window(col("ts"), "1 minute"), col("usr"))
          .agg(count("*").as("n"), avg("tmp").as("mean"), max("tmp").as("top"))
          .select(col("usr"), col("window.start").as("windowStart"), col("window.end").as("windowEnd"), col("n"), col("mean"), col("top"));
      default -> bands(input);
    };
  }

  static Dataset<Row> source(SparkSession spark, String input, String schema, int batchRows) {
    if (!input.startsWith("kafka://"))
      return spark.readStream().schema(schema).option("maxFilesPerTrigger", batchRows / 500_000).json(input);
    URI address = URI.create(input);
    return spark.readStream().format("kafka")
        .option("kafka.bootstrap.servers", address.getAuthority())
        .option("kafka.max.poll.records", 10_000)
        .option("subscribe", address.getPath().substring(1))
        .option("startingOffsets", "earliest")
        .option("maxOffsetsPerTrigger", batchRows)
        .load()
        .select(from_json(col("value").cast("string"), StructType.fromDDL(schema)).as("row"))
        .select("row.*");
  }

  static Dataset<?> join(SparkSession spark, String input, int batchRows) {
    Dataset<Row> commands = source(spark, input + "/commands", "ts timestamp, id string, dev string, command string", batchRows)
        .withWatermark("ts", "10 seconds");
    Dataset<Row> acks = source(spark, input + "/acks", "ts timestamp, id string, status string", batchRows)
        .toDF("right_ts", "right_id", "status")
        .withWatermark("right_ts", "10 seconds");
    return commands
        .join(acks, expr("id = right_id AND right_ts >= ts AND right_ts <= ts + INTERVAL 20 SECONDS"))
        .drop("right_id");
  }

  static class Reporter extends StreamingQueryListener {
    @Override public void onQueryStarted(QueryStartedEvent event) {}
    @Override public void onQueryTerminated(QueryTerminatedEvent event) {}

    @Override
    public void onQueryProgress(QueryProgressEvent event) {
      System.out.printf("{\"inputRows\":%d,\"durationMs\":%d}%n", event.progress().numInputRows(), event.progress().batchDuration());
    }
  }

  public static void main(String[] args) throws Exception {
    SparkSession spark =
        SparkSession.builder()
            .master("local[2]")
            .config("spark.sql.shuffle.partitions", "2")
            .config("spark.sql.session.timeZone", "UTC")
            .config("spark.sql.parquet.outputTimestampType", "TIMESTAMP_MICROS")
            .config("spark.ui.enabled", "false")
            .config("spark.driver.host", "127.0.0.1")
            .config("spark.driver.bindAddress", "127.0.0.1")
            .getOrCreate();
    spark.sparkContext().setLogLevel("ERROR");
    if (args[0].equals("read")) {
      // Shows what Spark makes of a folder of Parquet files, as JSON Lines.
      spark.read().parquet(args[1]).coalesce(1).write()
          .option("timestampFormat", "yyyy-MM-dd'T'HH:mm:ss.SSSSSSXXX")
          .option("ignoreNullFields", "false")
          .json(args[2]);
    } else {
      boolean hasIds = args[0].equals("ids") || args[0].equals("distinct");
      String schema = hasIds ? "id string, ts timestamp, amount double" : "ts timestamp, usr string, tmp double";
      spark.streams().addListener(new Reporter());
      int batchRows = Integer.parseInt(args[3]);
      Dataset<?> result = args[0].equals("join") ? join(spark, args[1], batchRows) : job(args[0], source(spark, args[1], schema, batchRows));
      StreamingQuery query = result
          .writeStream()
          .trigger(args.length > 4 ? Trigger.ProcessingTime(Long.parseLong(args[4])) : Trigger.AvailableNow())
          .option("checkpointLocation", args[2] + "_checkpoint")
          .format("parquet")
          .start(args[2]);
      query.awaitTermination();
    }
    spark.stop();
    // RocksDB's own threads can abort a JVM that shuts down in the usual way.
    System.out.flush();
    Runtime.getRuntime().halt(0);
  }
}
