<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
  <xsl:strip-space elements="*"/>
  <xsl:template match="/">
    <out nodes="{count(//text())}" p="{//p}" first="{name(article/section/node()[1])}"><xsl:copy-of select="article"/></out>
  </xsl:template>
</xsl:stylesheet>
