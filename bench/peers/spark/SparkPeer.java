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
import org.apache.spark.sql.streaming.Trigger;

/** SparkPeer bands|ids|read input output [files per batch] */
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
      boolean isIds = args[0].equals("ids");
      String schema = isIds ? "id string, ts timestamp, amount double" : "ts timestamp, usr string, tmp double";
      Dataset<Row> input = spark.readStream().schema(schema).option("maxFilesPerTrigger", args[3]).json(args[1]);
      Dataset<?> kept = isIds ? input.withWatermark("ts", "10 minutes").dropDuplicatesWithinWatermark("id") : bands(input);
      kept.writeStream()
          .trigger(Trigger.AvailableNow())
          .option("checkpointLocation", args[2] + "_checkpoint")
          .format("parquet")
          .start(args[2])
          .awaitTermination();
    }
    spark.stop();
  }
}
