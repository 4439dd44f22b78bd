// Returns a new element. Strings among its children stay text, and false or null ones are left out.
function make(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter((child) => child || child === 0));
  return made;
}

// Returns a whole number in raised digits.
function superscript(number) {
  return [...`${number}`].map((sign) => "⁰¹²³⁴⁵⁶⁷⁸⁹"[sign] ?? "⁻").join("");
}
