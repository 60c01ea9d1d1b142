import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.io.PrintStream;
import java.nio.charset.StandardCharsets;
import java.util.Map;
import org.apache.spark.sql.Dataset;
import org.apache.spark.sql.Row;
import org.apache.spark.sql.SparkSession;
import org.apache.spark.sql.functions;

/** Runs each line of its input as SQL, and answers with a line: `rows:` and a JSON list, or `error:` and a message. */
public class DeltaSql {
  public static void main(String[] args) throws Exception {
    SparkSession spark = SparkSession.builder()
        .master("local[2]")
        .config("spark.ui.enabled", "false")
        .config("spark.driver.host", "127.0.0.1")
        .config("spark.driver.bindAddress", "127.0.0.1")
        .config("spark.sql.session.timeZone", "UTC")
        .config("spark.sql.shuffle.partitions", "2")
        .config("spark.databricks.delta.snapshotPartitions", "2")
        .config("spark.sql.extensions", "io.delta.sql.DeltaSparkSessionExtension")
        .config("spark.sql.catalog.spark_catalog", "org.apache.spark.sql.delta.catalog.DeltaCatalog")
        .getOrCreate();
    spark.sparkContext().setLogLevel("ERROR");
    Map<String, String> format = Map.of(
        "ignoreNullFields", "false",
        "timestampFormat", "yyyy-MM-dd'T'HH:mm:ss.SSSSSS'Z'",
        "timestampNTZFormat", "yyyy-MM-dd'T'HH:mm:ss.SSSSSS");
    BufferedReader in = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
    PrintStream out = new PrintStream(System.out, true, StandardCharsets.UTF_8);
    for (String sql = in.readLine(); sql != null; sql = in.readLine()) {
      try {
        Dataset<Row> result = spark.sql(sql);
        StringBuilder rows = new StringBuilder();
        if (sql.startsWith("SELECT"))
          for (Row row : result.select(functions.to_json(functions.struct("*"), format)).collectAsList())
            rows.append(rows.isEmpty() ? "" : ",").append(row.getString(0));
        out.println("rows:[" + rows + "]");
      } catch (Exception error) {
        out.println("error:" + error.toString().replace('\n', ' '));
      }
    }
    spark.stop();
  }
}
