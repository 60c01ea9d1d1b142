import com.fasterxml.jackson.databind.JsonNode;
import java.io.ByteArrayOutputStream;
import java.io.IOException;
import java.nio.charset.StandardCharsets;
import org.apache.avro.Schema;
import org.apache.avro.generic.GenericDatumReader;
import org.apache.avro.generic.GenericDatumWriter;
import org.apache.avro.io.DecoderFactory;
import org.apache.avro.io.Encoder;
import org.apache.avro.io.EncoderFactory;

/** Converts between Avro's JSON and binary encodings. The JSON travels as text, which keeps longs exact. */
class Avro {
  static byte[] encode(JsonNode request) throws IOException {
    var schema = parse(request, "schema");
    var decoder = DecoderFactory.get().jsonDecoder(schema, request.get("json").asText());
    var output = new ByteArrayOutputStream();
    var datum = new GenericDatumReader<>(schema).read(null, decoder);
    write(schema, datum, EncoderFactory.get().binaryEncoder(output, null));
    return output.toByteArray();
  }

  static String decode(JsonNode request) throws IOException {
    var writer = parse(request, "schema");
    var reader = request.hasNonNull("reader") ? parse(request, "reader") : writer;
    var decoder = DecoderFactory.get().binaryDecoder(request.get("bytes").binaryValue(), null);
    var datum = new GenericDatumReader<>(writer, reader).read(null, decoder);
    if (!decoder.isEnd()) throw new IOException("Bytes are left over after the value.");
    var output = new ByteArrayOutputStream();
    write(reader, datum, EncoderFactory.get().jsonEncoder(reader, output));
    return output.toString(StandardCharsets.UTF_8);
  }

  private static Schema parse(JsonNode request, String field) {
    var parser = new Schema.Parser();
    for (var reference : request.get("references")) parser.parse(reference.asText());
    return parser.parse(request.get(field).asText());
  }

  private static void write(Schema schema, Object datum, Encoder encoder) throws IOException {
    new GenericDatumWriter<>(schema).write(datum, encoder);
    encoder.flush();
  }
}
