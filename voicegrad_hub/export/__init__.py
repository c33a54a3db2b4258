"""`voicegrad export`: the stream as one ONNX graph, and a page that runs it in a browser."""
