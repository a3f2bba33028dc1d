// A report embeds its data. The dashboard fetches it.

const embeddedView = JSON.parse(getElement("data").textContent);
const studyPage = new StudyPage();
(embeddedView ? studyPage.show(embeddedView) : new Dashboard(studyPage).start()).then(() => {
  document.body.dataset.ready = "true";
});
