import java.util.HashMap;
import java.util.HashSet;
import java.util.List;
import java.util.Map;
import java.util.Set;
import java.util.TreeMap;
import java.util.concurrent.Callable;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.TimeoutException;
import org.apache.kafka.clients.admin.Admin;
import org.apache.kafka.clients.admin.ListTransactionsOptions;
import org.apache.kafka.clients.admin.NewPartitions;
import org.apache.kafka.clients.admin.NewTopic;
import org.apache.kafka.clients.admin.OffsetSpec;
import org.apache.kafka.clients.admin.RecordsToDelete;
import org.apache.kafka.clients.admin.TransactionState;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.errors.RetriableException;

/** Admin calls. The broker acts on them after it has answered, so each waits until its effect shows. */
class Topics {
  private final String address;
  private Admin admin;

  Topics(String address) {
    this.address = address;
  }

  /** Made on first use, since Avro needs no broker. */
  private Admin admin() {
    if (admin == null) admin = Admin.create(Map.of("bootstrap.servers", address, "retry.backoff.ms", "20"));
    return admin;
  }

  void create(String topic, int partitions, Map<String, String> config) throws Exception {
    admin().createTopics(List.of(new NewTopic(topic, partitions, (short) 1).configs(config))).all().get();
    awaitLeaders(topic, partitions);
  }

  void grow(String topic, int total) throws Exception {
    admin().createPartitions(Map.of(topic, NewPartitions.increaseTo(total))).all().get();
    awaitLeaders(topic, total);
  }

  void delete(String topic) throws Exception {
    admin().deleteTopics(List.of(topic)).all().get();
    await("the deletion of " + topic, () -> !admin().listTopics().names().get().contains(topic));
  }

  void deleteRecords(String topic, int partition, long before) throws Exception {
    var place = new TopicPartition(topic, partition);
    admin().deleteRecords(Map.of(place, RecordsToDelete.beforeOffset(before))).all().get();
  }

  Map<String, Map<Integer, Long>> committedOffsets(String group) throws Exception {
    var offsets = new TreeMap<String, Map<Integer, Long>>();
    admin().listConsumerGroupOffsets(group).partitionsToOffsetAndMetadata().get().forEach((place, at) -> {
      if (at == null) return;
      offsets.computeIfAbsent(place.topic(), topic -> new TreeMap<>()).put(place.partition(), at.offset());
    });
    return offsets;
  }

  /** A commit or abort returns before its markers are written, and until then readers stop short of its records. */
  void awaitMarkers() throws Exception {
    var ending = endingTransactions();
    await("transaction markers", () -> {
      if (!ending.isEmpty()) ending.retainAll(endingTransactions());
      return ending.isEmpty();
    });
  }

  private Set<String> endingTransactions() throws Exception {
    var states = List.of(TransactionState.PREPARE_COMMIT, TransactionState.PREPARE_ABORT);
    var ids = new HashSet<String>();
    await("the transaction coordinator", () -> {
      var listed = admin().listTransactions(new ListTransactionsOptions().filterStates(states)).all().get();
      for (var transaction : listed) ids.add(transaction.transactionalId());
      return true;
    });
    return ids;
  }

  private void awaitLeaders(String topic, int partitions) throws Exception {
    var ends = new HashMap<TopicPartition, OffsetSpec>();
    for (int i = 0; i < partitions; i++) ends.put(new TopicPartition(topic, i), OffsetSpec.latest());
    await("the partitions of " + topic, () -> admin().listOffsets(ends).all().get() != null);
  }

  static void await(String what, Callable<Boolean> isDone) throws Exception {
    for (long deadline = System.nanoTime() + 60_000_000_000L; System.nanoTime() < deadline; Thread.sleep(2)) {
      try {
        if (isDone.call()) return;
      } catch (ExecutionException error) {
        if (!(error.getCause() instanceof RetriableException)) throw error;
      }
    }
    throw new TimeoutException("Waited a minute for " + what);
  }
}
