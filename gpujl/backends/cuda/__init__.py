"""Host code that both GPU back ends share: the driver, streams, memory and layouts."""
