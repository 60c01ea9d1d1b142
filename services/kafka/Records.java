import com.fasterxml.jackson.databind.JsonNode;
import java.io.IOException;
import java.time.Duration;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.Comparator;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.concurrent.Future;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.clients.producer.RecordMetadata;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.serialization.ByteArrayDeserializer;
import org.apache.kafka.common.serialization.ByteArraySerializer;

/** Writes and reads records with Kafka's own clients. */
class Records {
  public record Sent(int partition, long offset) {}

  public record Read(
      byte[] key, byte[] value, List<List<Object>> headers, int partition, long offset, long timestamp) {}

  private final String address;
  private final Topics topics;
  private final List<KafkaProducer<byte[], byte[]>> producers = new ArrayList<>();

  Records(String address, Topics topics) {
    this.address = address;
    this.topics = topics;
  }

  int openProducer(Map<String, String> config) {
    var settings = new HashMap<String, Object>(Map.of("bootstrap.servers", address, "retry.backoff.ms", "20"));
    settings.putAll(config);
    var producer = new KafkaProducer<>(settings, new ByteArraySerializer(), new ByteArraySerializer());
    producers.add(producer);
    if (config.containsKey("transactional.id")) producer.initTransactions();
    return producers.size() - 1;
  }

  List<Sent> send(int producer, String topic, JsonNode records) throws Exception {
    var pending = new ArrayList<Future<RecordMetadata>>();
    for (var record : records) pending.add(producers.get(producer).send(parse(topic, record)));
    producers.get(producer).flush();
    var sent = new ArrayList<Sent>();
    for (var answer : pending) sent.add(new Sent(answer.get().partition(), answer.get().offset()));
    return sent;
  }

  void begin(int producer) {
    producers.get(producer).beginTransaction();
  }

  void commit(int producer) throws Exception {
    producers.get(producer).commitTransaction();
    topics.awaitMarkers();
  }

  void abort(int producer) throws Exception {
    producers.get(producer).abortTransaction();
    topics.awaitMarkers();
  }

  void close(int producer) {
    producers.get(producer).close(Duration.ofSeconds(5));
  }

  /** Reads each partition from its start to its last stable offset. */
  List<Read> consume(String topic, Map<String, String> config) throws Exception {
    var settings = new HashMap<String, Object>(Map.of(
        "bootstrap.servers", address,
        "isolation.level", "read_committed",
        "allow.auto.create.topics", "false",
        "max.poll.records", "100000",
        // Closing waits for the fetch in flight.
        "fetch.max.wait.ms", "10"));
    settings.putAll(config);
    topics.awaitMarkers();
    try (var consumer = new KafkaConsumer<>(settings, new ByteArrayDeserializer(), new ByteArrayDeserializer())) {
      var places = consumer.partitionsFor(topic).stream().map(it -> new TopicPartition(topic, it.partition())).toList();
      if (places.isEmpty()) throw new IllegalArgumentException("There is no topic " + topic);
      consumer.assign(places);
      consumer.seekToBeginning(places);
      var ends = consumer.endOffsets(places);
      var read = new ArrayList<Read>();
      Topics.await("the end of " + topic, () -> {
        for (var record : consumer.poll(Duration.ofMillis(20))) read.add(describe(record));
        return places.stream().allMatch(place -> consumer.position(place) >= ends.get(place));
      });
      read.sort(Comparator.comparingInt(Read::partition).thenComparingLong(Read::offset));
      return read;
    }
  }

  private static ProducerRecord<byte[], byte[]> parse(String topic, JsonNode json) throws IOException {
    Integer partition = json.hasNonNull("partition") ? json.get("partition").asInt() : null;
    Long timestamp = json.hasNonNull("timestamp") ? json.get("timestamp").asLong() : null;
    var record = new ProducerRecord<>(
        topic, partition, timestamp, json.get("key").binaryValue(), json.get("value").binaryValue());
    for (var header : json.get("headers")) record.headers().add(header.get(0).asText(), header.get(1).binaryValue());
    return record;
  }

  private static Read describe(ConsumerRecord<byte[], byte[]> record) {
    var headers = new ArrayList<List<Object>>();
    for (var header : record.headers()) headers.add(Arrays.asList(header.key(), header.value()));
    return new Read(record.key(), record.value(), headers, record.partition(), record.offset(), record.timestamp());
  }
}
