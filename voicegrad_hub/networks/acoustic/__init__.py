"""From speech to a mel in another voice: content, pitch, speakers and the acoustic model."""
