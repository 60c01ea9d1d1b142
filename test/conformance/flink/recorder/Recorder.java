import java.io.File;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.ObjectMapper;
import org.apache.flink.streaming.api.environment.StreamExecutionEnvironment;
import org.apache.flink.table.api.DataTypes;
import org.apache.flink.table.api.EnvironmentSettings;
import org.apache.flink.table.api.Expressions;
import org.apache.flink.table.api.Schema;
import org.apache.flink.table.api.Table;
import org.apache.flink.table.api.bridge.java.StreamTableEnvironment;
import org.apache.flink.table.connector.ChangelogMode;
import org.apache.flink.table.expressions.Expression;
import org.apache.flink.types.Row;

/** Recorder scripts.json: runs each script, and prints the columns and the changelog of its last statement, as text. */
public class Recorder {
  record Script(Map<String, String> settings, List<String> statements, String query) {}

  static Object run(Script script) throws Exception {
    Configuration config = new Configuration();
    config.setString("parallelism.default", "1");
    config.setString("table.local-time-zone", "UTC");
    for (String address : List.of("rest.bind-address", "jobmanager.bind-host", "taskmanager.bind-host")) config.setString(address, "127.0.0.1");
    script.settings().forEach(config::setString);
    StreamExecutionEnvironment streams = StreamExecutionEnvironment.getExecutionEnvironment(config);
    StreamTableEnvironment tables = StreamTableEnvironment.create(streams, EnvironmentSettings.newInstance().withConfiguration(config).build());
    for (String statement : script.statements()) tables.executeSql(statement).await();
    Table table = tables.sqlQuery(script.query());
    List<String> names = table.getResolvedSchema().getColumnNames();
    Expression[] texts = names.stream().map(name -> Expressions.$(name).cast(DataTypes.STRING()).as(name)).toArray(Expression[]::new);
    List<List<Object>> changes = new ArrayList<>();
    // Else a result that has a key comes as upserts.
    try (var rows = tables.toChangelogStream(table.select(texts), Schema.derived(), ChangelogMode.all()).executeAndCollect()) {
      while (rows.hasNext()) {
        Row row = rows.next();
        List<Object> cells = new ArrayList<>(List.of(row.getKind().shortString()));
        for (int i = 0; i < row.getArity(); i++) cells.add(row.getField(i));
        changes.add(cells);
      }
    }
    return Map.of("columns", names, "changes", changes);
  }

  public static void main(String[] args) throws Exception {
    ObjectMapper json = new ObjectMapper();
    for (Script script : json.readValue(new File(args[0]), Script[].class)) {
      try {
        System.out.println(json.writeValueAsString(run(script)));
      } catch (Exception error) {
        Throwable cause = error;
        while (cause.getCause() != null) cause = cause.getCause();
        System.out.println(json.writeValueAsString(Map.of("error", String.valueOf(cause.getMessage()).lines().findFirst().orElse(""))));
      }
    }
    System.exit(0);
  }
}
