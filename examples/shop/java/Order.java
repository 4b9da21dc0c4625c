package shop;

import java.io.Serializable;
import java.time.LocalDate;

public record Order(String item, int count, LocalDate due) implements Serializable {}
