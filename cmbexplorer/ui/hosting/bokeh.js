// Two ways around BokehJS's habits. Each does nothing in a version that lacks what it reaches for.

// A component that is added to an open page counts as the browser's own, so its first message would
// carry all of it back to the server, and is lost if that cannot be serialised.
function markAsKnown({ model }) {
  model.document?._new_models?.delete(model);
}

// Bokeh asks CSS for every colour and width, each time it measures or paints. Deep in shadow DOMs
// that takes most of a redraw, and our figures set none there. Other documents are left as they are.
function skipStyleLookups({ model }) {
  const shared = window.Bokeh?.require?.("core/visuals/visual")?.VisualProperties?.prototype;
  if (!shared?._get_css_value || !model.document) return;
  if (!shared.plainDocuments) {
    const lookUp = shared._get_css_value;
    shared.plainDocuments = new WeakSet();
    shared._get_css_value = function (name) {
      return shared.plainDocuments.has(this.obj.model.document) ? "" : lookUp.call(this, name);
    };
  }
  shared.plainDocuments.add(model.document);
}
